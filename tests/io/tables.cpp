#include <mlsgd/io/rate_table.hpp>
#include <mlsgd/io/site_tables.hpp>
#include <mlsgd/io/well_table.hpp>

#include "support/catch.hpp"

namespace table_tests {

namespace ml = mlsgd;

std::vector<ml::Well<2>> wells_of(const std::string& text) {
  return ml::wells_in<2>(ml::Table(text, "x"));
}

TEST_CASE("a table of wells gives the clean one's, as other tools save it") {
  const std::string text = GENERATE(
      "x,y,upper\n125,750,1800\n175,250,\n",
      "# x y upper\n1.25e+02 7.5e+02 1.8e+03\n1.75e+02 2.5e+02 nan\n",
      "# x,y,upper\n125.000 750.000 1800.000\n175.000 250.000 inf\n",
      "# wells by x and y\n#x y upper\n125\t750\t1800\n# 1 2 3\n175\t250\t-\n",
      "% x y upper\n125 750 1800 # the old one\n%1 2 3\n175 250\n",
      "# x y upper\n1 125 750 1800\n2 175 250 NA\n",
      "\"x\" \"y\" \"upper\"\n\"1\" 125 750 1800\n\"2\" 175 250 NA\n",
      "\"\",\"x\",\"y\",\"upper\"\n\"1\",125,750,1800\n\"2\",175,250,NA\n",
      "Map of x and y\nx (m)  y [m]  upper (m3 a day)\n125  750  1.8D+03\n175  250  Infinity\n",
      "name,x,y,upper\nA,125,750,1800 # checked, twice\n# B,1,2\n#C,1,2\n//D,1,2\n;E,1,2\n"
      "# \"open\nF,175,250,#N/A\n",
      "name,x,y,upper\n#1,125,750,1800\n#2,175,250,null\n",
      "name;x;y;upper\n1.1;125,0;750;1.800\n1.2;175;250;–\n",
      "name,x,y,upper\nBr\xFC"
      "cke,125,750,1800\nB,175,250\n");
  CAPTURE(text);
  const std::vector<ml::Well<2>> wells = wells_of(text);
  REQUIRE(wells.size() == 2);
  CHECK(wells[0].at == ml::Point<2>{125, 750});
  CHECK(wells[1].at == ml::Point<2>{175, 250});
  CHECK(wells[0].upper == 1800);
  CHECK(wells[1].upper == ml::unlimited);
}

TEST_CASE("a row that could be read in two ways is refused by its line") {
  const std::string text =
      GENERATE("name x y lower upper\nA 1 2 0 5\nB 1 2    5\n",
               "name\tx\ty\tupper\nA\t1\t2\t9\nB\t1\t2\t4.500\n", "x y upper\n1 2 9\n1 2 4.500\n",
               "x|y|upper\n1|2|9\n1|2|4,500\n", "x;y;upper\n1.5;2,5;9\n1;2;4.500\n",
               "x,y\n1,2\n#DIV/0!,4\n", "name,x,y\n1,1,2\n#2,3,4\n", "name,x,y\nA,1,2\n*B,3,4\n");
  CAPTURE(text);
  CHECK_THROWS_WITH(wells_of(text), Catch::Contains("line 3"));
}

TEST_CASE("a name that is written to a table comes back as it was") {
  const std::string name = GENERATE("#3", "# B", "*A", "% 5", "//x", "=1+1", "a #b", "NA", "é,\"");
  const auto wells = wells_of("name,x,y\nA,1,2\n" + ml::detail::csv_text(name) + ",3,4\n");
  REQUIRE(wells.size() == 2);
  CHECK(wells[1].name == name);
}

TEST_CASE("a usual mark is no data only where it lies far from the others") {
  const auto [values, kept] =
      GENERATE(table<std::vector<double>, std::size_t>({{{30, 31, -999}, 2},
                                                        {{30, 31, -99.99, 9999}, 2},
                                                        {{310, 290, -99}, 2},
                                                        {{2, 2, -32768}, 2},
                                                        {{-1200, -800, -999}, 3},
                                                        {{400, 1500, 999}, 3},
                                                        {{-95, -96, -99}, 3},
                                                        {{-999, -999}, 2}}));
  std::string text = "x,head\n";
  for (const double value : values) text += fmt::format("1,{}\n", value);
  CAPTURE(text);
  CHECK(ml::values_in<1>(ml::Table(text, "x")).rows.size() == kept);
}

TEST_CASE("a column's title tells the scale of conductivities") {
  const auto [title, given] =
      GENERATE(table<std::string, double>({{"log10(K)", -2},
                                           {"Log10 K", -2},
                                           {"lg K", -2},
                                           {"K (log10)", -2},
                                           {"log_10_T [m2/s]", -2},
                                           {"K", 0.01},
                                           {"K_m_per_d", 0.01},
                                           {"value (m/s)", 0.01},
                                           {"Hydraulic conductivity", 0.01},
                                           {"lnK", std::log(0.01)},
                                           {"value (ln of m2/d)", std::log(0.01)},
                                           {"geology", std::log(0.01)}}));
  CAPTURE(title);
  const auto read = ml::logarithms_in<1>(ml::Table(fmt::format("x,{}\n1,{}\n", title, given), "x"));
  CHECK(read.rows[0].value == Approx(std::log(0.01)));
  CHECK_FALSE(read.lacks_base);
}

TEST_CASE("errors are converted with their values, and a scale that cannot be is refused") {
  const auto first = [](const std::string& text, ml::Scale scale = ml::Scale::unstated) {
    return ml::logarithms_in<1>(ml::Table(text, "x"), "x", scale).rows[0];
  };
  CHECK(first("x,depth,log10 K,error\n1,9,2,0.1\n").error == Approx(0.1 * std::log(10)));
  CHECK(first("x,K,error\n1,200,2\n").error == Approx(0.01).epsilon(1e-4));
  CHECK(first("x,K\n1,-3\n", ml::Scale::log10).value == Approx(std::log(1e-3)));
  CHECK_THROWS_WITH(first("x,K\n1,-3\n"), Catch::Contains("no conductivity"));
  CHECK_THROWS_WITH(first("x,log10K\n1,3\n", ml::Scale::ln), Catch::Contains("another scale"));
}

TEST_CASE("rates go by name, by place or in order") {
  const ml::Site site{"xy", {{"A", {1, 2}}, {"B", {1, 3}}}};
  const std::string text =
      GENERATE("name,rate\nB,7.5\nA,5\n", "x,y,rate\n1,3,7.5\n1,2,5\n", "rate\n5\n7.5\n",
               "Rate\n5\n7,5\n", "5e0\n7.5\n", "name,x,y,rate\nB,,,7.5\n,1,2,5\n");
  CAPTURE(text);
  const ml::Vector rates = ml::rates_in(ml::Table(text, "rate"), site);
  CHECK(std::vector(rates.begin(), rates.end()) == std::vector{5.0, 7.5});
  for (const char* wrong : {"rate\n5\n", "rate\n5\n6\n7\n", "x,y,rate\n1,2,5\n2,3,6\n"})
    CHECK_THROWS_AS(ml::rates_in(ml::Table(wrong, "rate"), site), ml::InvalidInput);
}

}  // namespace table_tests
