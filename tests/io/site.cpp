#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/raster_function.hpp>
#include <mlsgd/io/site_tables.hpp>
#include <random>

#include "support/catch.hpp"

namespace site_file_tests {

namespace ml = mlsgd;
const ml::FormulaNames names{{"A", "b"}, true};

TEST_CASE("a formula falls into products wherever its form allows") {
  const auto [text, separable] =
      GENERATE(table<std::string, bool>({{"a", true},
                                         {"a * sin(x) - b * t / (1 + y) + 2", true},
                                         {"-(x - a)^2 * (t + y)", true},
                                         {"log(a * (1 + x))", true},
                                         {"log(x < 0.5 ? a : y < 0.5 ? b : 3)", true},
                                         {"log(a * (x < 0.5) + b * (x >= 0.5))", true},
                                         {"t < 1 ? a * x : y / b", true},
                                         {"0 - a * x", true},
                                         {"max(a, b, t) * x", true},
                                         {"sin(x - t) * a + b * y", false},
                                         {"x < a", false},
                                         {"1 / (a + x)", false},
                                         {"(x < a ? 1 : 2) * (b + y)", false}}));
  CAPTURE(text);
  const ml::Function<2> varying = ml::formula<2>(text, "xy", names);
  const auto& terms = varying.traits().variation->terms;
  CHECK(std::none_of(terms.begin(), terms.end(),
                     [](const auto& term) { return term.whole != nullptr; }) == separable);
  CHECK_THROWS_WITH(varying({0, 0}), Catch::Contains("must be fixed"));
  std::mt19937 random(5);
  for (int turn = 0; turn < 20; ++turn) {
    const auto next = [&] { return (1 + random() % 1000) / 1001.0; };
    const std::vector<double> values{next(), next()};
    const ml::Moment moment{values, 2 * next()};
    // The reference has the numbers written in.
    std::string plain;
    for (std::string_view rest = text; !rest.empty();) {
      const std::string word(ml::words::take_while(rest, ml::words::is_letter));
      plain += word == "a" || word == "b" || word == "t"
                   ? fmt::format("{}", word == "t" ? moment.time : values[word[0] - 'a'])
                   : word;
      if (word.empty()) plain += rest[0], rest.remove_prefix(1);
    }
    const ml::Point<2> x{next(), next()};
    REQUIRE(ml::frozen(varying, moment)(x) == Approx(ml::formula<2>(plain)(x)).margin(1e-12));
  }
}

TEST_CASE("a raster is read from the north, however it was saved") {
  const ml::Box<2> site({{500000, 4000000}, {500030, 4000020}});
  const std::string text = GENERATE(
      "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 4e6\ncellsize 10\nNODATA_value -1\n1 2 -1\n4 "
      "5.5 6\n",
      "\xEF\xBB\xBFK (m/d)\r\nNROWS\t2\r\nNCOLS\t3\r\nXLLCENTER 500005,0\r\nYLLCENTER "
      "4000005\r\ndx 10\r\ndy 10\r\n1 2\r\n-9999 4 5,5 6");
  const ml::Function<2> data = ml::raster_function(site, ml::parse_raster(text));
  CHECK(data({500001, 4000019}) == 1);
  CHECK(data({500015, 4000000}) == 5.5);
  CHECK_THROWS_WITH(data.finite_at({500025, 4000015}, ""), Catch::Contains("no data"));
  CHECK_THROWS_WITH(ml::parse_raster(text + " 7"), Catch::Contains("more than its 3 × 2"));
  CHECK_THROWS_WITH(ml::parse_raster(text.substr(0, text.size() - 2)),
                    Catch::Contains("cut short"));
  // Clipping took away a cell of which only a strip lies in this domain.
  const ml::Box<2> narrower({{500000, 4000000}, {500023, 4000020}});
  CHECK(std::isfinite(ml::raster_function(narrower, ml::parse_raster(text))({500022, 4000015})));
}

TEST_CASE("scattered points are interpolated, and a plane is reproduced") {
  std::mt19937 random(6);
  const auto plane = [](ml::Point<2> x) { return 3 + 0.02 * (x[0] - 5e5) - 0.01 * x[1]; };
  std::string text = "X;Y;Head (m)\n500001;2;NA\n500002;3;-9999\n";
  for (int k = 0; k < 60; ++k) {
    const ml::Point<2> x{5e5 + static_cast<double>(random() % 100),
                         static_cast<double>(random() % 100)};
    text += fmt::format("{};{};{:.6f}\n", x[0], x[1], plane(x));
  }
  const ml::PointValues<2> read = ml::values_in<2>(ml::Table(text, "x"));
  CHECK(read.without_data == 2);
  const ml::Function<2> data = ml::scattered_function(ml::Box<2>({{5e5, 0}, {500100, 100}}), read);
  CHECK(data(read.rows[7].at) == read.rows[7].value);
  for (int k = 0; k < 50; ++k) {
    const ml::Point<2> x{500020.3 + static_cast<double>(random() % 60),
                         20.1 + static_cast<double>(random() % 60)};
    CHECK(data(x) == Approx(plane(x)).margin(2e-3));
  }
  CHECK_THROWS_WITH(ml::scattered_function(ml::Box<2>(), read), Catch::Contains("do not cover"));
}

}  // namespace site_file_tests
