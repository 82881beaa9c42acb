#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/units.hpp>
#include <random>
#include <thread>

#include "support/catch.hpp"

namespace ml = mlsgd;

TEST_CASE("a formula's bounds over a box hold all its values") {
  std::mt19937 random(1);
  const auto uniform = [&] { return (random() + 0.5) / 0x1p32; };
  std::vector<std::string> texts = {"-x^2 + 2^-y - x / (y + 4)",
                                    "x < y || x * y >= 1 && y != 0 ? x^3 : (x <= 0) - (y == 1)",
                                    "min(x, y, 1) * max(x, -y)", "y^-2 + x^-1 + e^x"};
  for (const std::string& name : ml::detail::formula_names()) {
    const bool of_two = name == "atan2" || name == "pow" || name == "hypot" || name == "mod";
    if (name.size() > 1 && name != "pi") texts.push_back(name + (of_two ? "(x, y)" : "(x - y)"));
  }
  for (const std::string& text : texts) {
    const ml::Function<2> function = ml::formula<2>(text);
    ml::detail::forms::Graph graph;
    const auto expression = compiled(graph, ml::detail::parse(graph, text, "xy"));
    int outside = 0, finite = 0;
    for (int trial = 0; trial < 300; ++trial) {
      const ml::Point<2> x = {6 * uniform() - 3, 6 * uniform() - 3};
      const double size = 4 * std::pow(uniform(), 4);
      const auto bounds = expression->over<2>({{x[0] - size * uniform(), x[1] - size * uniform()},
                                               {x[0] + size * uniform(), x[1] + size * uniform()}},
                                              [](const auto&) { return 0.0; });
      const double rounding = 1e-12 * (1 + std::abs(function(x)));
      outside += function(x) < bounds.low - rounding || function(x) > bounds.high + rounding;
      finite += std::isfinite(bounds.width());
    }
    CAPTURE(text);
    CHECK(outside == 0);
    CHECK(finite > 20);
  }
}

TEST_CASE("formulas mean what people expect") {
  const double x = 0.25;
  const double y = 3;
  for (const auto& [text, value] :
       std::vector<std::pair<std::string, double>>{{"sin(2*pi*x) * y", 3},
                                                   {"SIN (2*PI*X) * Y", 3},
                                                   {"np.sin(2*np.pi*x)", 1},
                                                   {"y**2 - pow(y, 2) + y²", 9},
                                                   {"-y^2", -9},
                                                   {"2^3^2", 512},
                                                   {"2**-1", 0.5},
                                                   {"log(e) + log10(100)", 3},
                                                   {"x < 0.5 ? y : 0", 3},
                                                   {"0 < x and x ≤ 1", 1},
                                                   {"0.5 && x", 1},
                                                   {"max(0,5*x)", 1.25},
                                                   {"max(x, y, 1)", 3},
                                                   {"mod(-x, 1) + floor(y + x)", 3.75},
                                                   {"1E-1 + .4 − π × 0", 0.5}}) {
    CAPTURE(text);
    CHECK(ml::formula<2>(text)({x, y}) == Approx(value).epsilon(1e-14));
  }
  CHECK(ml::formula<1>("pi").constant() == std::numbers::pi);
}

TEST_CASE("a formula treats what is no number as C does") {
  const auto at_minus_one = [](const char* text) { return ml::formula<1>(text)({-1}); };
  for (const char* text :
       {"0 * log(x)", "0 / (x + 1)", "sqrt(x) - sqrt(x)", "0 * (1 / (x + 1))", "0/0"}) {
    CAPTURE(text);
    CHECK(std::isnan(at_minus_one(text)));
  }
  CHECK(at_minus_one("(log(x) < 1) + (log(x) >= 1) + (log(x) == log(x)) + sign(log(x))") == 0);
  CHECK(at_minus_one("(log(x) != 1) + (log(x) && 1) + (log(x) ? 1 : 0)") == 3);
  CHECK(at_minus_one("x > 0 ? log(x) : 2") == 2);
}

TEST_CASE("branches that share parts of a formula all find them") {
  const ml::Function<2> function = ml::formula<2>(
      "(x < 0 ? (y < 0 ? sin(y) : sin(y) * exp(x)) : y < 1 && exp(x) > 2 ? cos(y) : -cos(y)) + (y "
      "> 0 || cos(y) > x ? exp(x) : 0)");
  for (const double x : {-1.5, 0.5, 1.5}) {
    for (const double y : {-1.0, 0.5, 2.0}) {
      const double first =
          x < 0 ? std::sin(y) * (y < 0 ? 1 : std::exp(x)) : std::cos(y) * (y < 1 && x > 1 ? 1 : -1);
      CHECK(function({x, y}) == Approx(first + (y > 0 || std::cos(y) > x ? std::exp(x) : 0)));
    }
  }
}

TEST_CASE("a formula that could be misread is refused with the cause") {
  for (const auto& [text, cause] : std::vector<std::pair<std::string, std::string>>{
           {"0,5*x", "decimal comma"},
           {"sin(0,5*x)", "decimal comma"},
           {"(0,5)*x", "decimal comma"},
           {"max(x, 0,5)", "decimal comma"},
           {"x = 1", "=="},
           {"0 < x < 1", "do not chain"},
           {"2x", "2*x"},
           {"sine(x)", "\"sin\""},
           {"z", "no z"},
           {"sin(x", "parenthesis"},
           {"x +", "does not parse"},
           {"x ? 1", "does not parse"},
           {"x y", "an operator is missing before \"y\""},
           {"x(2)", "no function"},
           {"atan2(x)", "takes 2"},
           {"x)", "opening parenthesis"},
           {" ", "empty"},
           {std::string(101, '(') + "x" + std::string(101, ')'), "limit of 100"},
           {std::string(4001, '1'), "limit of 4000"}}) {
    CAPTURE(text);
    CHECK_THROWS_WITH(ml::formula<2>(text), mentions(cause));
  }
}

TEST_CASE("threads share a formula without disturbing each other") {
  const ml::Function<1> triple = ml::formula<1>("x + x + x");
  std::array<int, 4> wrong{};
  std::vector<std::thread> threads;
  threads.reserve(wrong.size());
  for (int t = 0; t < 4; ++t) {
    threads.emplace_back([&, t] {
      for (int i = 0; i < 50000; ++i) wrong[t] += triple({4.0 * i + t}) != 12.0 * i + 3 * t;
    });
  }
  for (std::thread& thread : threads) thread.join();
  CHECK(wrong == std::array<int, 4>{});
}

TEST_CASE("times and sizes are read with their units") {
  for (const char* text : {"5400", "5400s", " 90 MIN", "1.5h", "1h30min", "01:30:00", "5.4e6ms"}) {
    CHECK(ml::detail::parse_duration(text) == 5400);
  }
  for (const char* text : {"", "s", "-1s", "10 parsecs", "1h30", "10:00", "inf", "1e308d"}) {
    CHECK_THROWS_AS(ml::detail::parse_duration(text), ml::InvalidInput);
  }
  CHECK(ml::detail::parse_bytes("512MB") == 512e6);
  CHECK(ml::detail::parse_bytes("4 gib") == 4294967296.0);
  CHECK(ml::detail::parse_bytes("4G") == 4294967296.0);
  CHECK(ml::detail::parse_bytes("1e9") == 1e9);
  CHECK_THROWS_WITH(ml::detail::parse_bytes("1,5GB"), mentions("decimal comma"));
  CHECK_THROWS_WITH(ml::detail::parse_bytes("1GB1"), mentions("512MB"));
}
