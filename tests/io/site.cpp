#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/site_tables.hpp>
#include <mlsgd/random/noise.hpp>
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
      const std::string word(ml::detail::words::take_while(rest, ml::detail::words::is_letter));
      plain += word == "a" || word == "b" || word == "t"
                   ? fmt::format("{}", word == "t" ? moment.time : values[word[0] - 'a'])
                   : word;
      if (word.empty()) plain += rest[0], rest.remove_prefix(1);
    }
    const ml::Point<2> x{next(), next()};
    REQUIRE(ml::frozen(varying, moment)(x) == Approx(ml::formula<2>(plain)(x)).margin(1e-12));
  }
}

TEST_CASE("a sum of products stays apart for as many parameters as there can be") {
  ml::FormulaNames many;
  std::string text = "(y";
  for (int k = 0; k < 256; ++k) {
    many.parameters.push_back(fmt::format("r{}", k));
    text += fmt::format("+r{0}*x^{0}", k);
  }
  const ml::Function<2> series = ml::formula<2>(text + ") / (1 + y)", "xy", many);
  const auto& terms = series.traits().variation->terms;
  CHECK(terms.size() == 257);
  CHECK(std::none_of(terms.begin(), terms.end(),
                     [](const auto& term) { return term.whole != nullptr; }));
  CHECK(ml::frozen(series, {std::vector(256, 3.0)})({0.5, 1}) == Approx(3.5));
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

TEST_CASE("between contour lines the values follow the slope, without terraces") {
  const double along = GENERATE(20.0, 1.5);
  const auto radius = [](ml::Point<2> x) { return std::hypot(x[0] - 30, x[1] + 20); };
  std::vector<ml::Point<2>> straight, round;
  std::vector<double> heights, radii;
  for (int line = 1; line <= 6; ++line) {
    for (int k = 0; k * along < 2 * std::numbers::pi * 100 * line; ++k) {
      const double angle = k * along / (100 * line);
      round.push_back({30 + 100 * line * std::cos(angle), 100 * line * std::sin(angle) - 20});
      radii.push_back(100 * line);
    }
    for (int k = 0; k * along < 1000; ++k) {
      straight.push_back({200.0 * line - 0.3 * k * along, k * along});
      heights.push_back(line);
    }
  }
  const auto plane = ml::scattered_function<2>(straight, heights);
  const auto cone = ml::scattered_function<2>(round, radii);
  std::mt19937 random(7);
  for (int turn = 0; turn < 200; ++turn) {
    const ml::Point<2> x{200.0 + static_cast<double>(random() % 200),
                         static_cast<double>(random() % 400)};
    REQUIRE(plane(x) == Approx((x[0] + 0.3 * x[1]) / 200).margin(2e-3));
    REQUIRE(cone(x) == Approx(radius(x)).margin(5));
  }
}

TEST_CASE("conductivities are told from their logarithms") {
  using ml::detail::look_like_conductivities;
  for (ml::Index sample = 0; sample < 20; ++sample) {
    const ml::Noise noise({.seed = 9}, sample);
    const auto drawn = [&](double mean, double deviation, bool is_logarithm) {
      std::vector<double> values(500);
      for (ml::Index k = 0; k < 500; ++k) {
        const double y = mean + deviation * noise.normal(k);
        values[k] = is_logarithm ? y : std::exp(y);
      }
      return values;
    };
    for (const double mean : {-11.0, -1.0, 1.0, 4.0, 9.0}) {
      CAPTURE(sample, mean);
      CHECK(look_like_conductivities(drawn(mean, 1, false)));
      CHECK_FALSE(look_like_conductivities(drawn(mean, 1, true)));
    }
    std::vector<double> facies = drawn(1, 0.25, true);
    for (std::size_t k = 0; k < facies.size(); k += 3 + sample) facies[k] += 5;
    CHECK_FALSE(look_like_conductivities(facies));
  }
}

}  // namespace site_file_tests
