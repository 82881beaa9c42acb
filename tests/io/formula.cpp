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
    const ml::detail::FormulaTree tree(ml::detail::FormulaSyntax::of(text));
    int outside = 0, finite = 0;
    for (int trial = 0; trial < 300; ++trial) {
      const ml::Point<2> x = {6 * uniform() - 3, 6 * uniform() - 3};
      const double size = 4 * std::pow(uniform(), 4);
      const ml::detail::Bounded bounds =
          tree.over<2>({{x[0] - size * uniform(), x[1] - size * uniform()},
                        {x[0] + size * uniform(), x[1] + size * uniform()}});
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
