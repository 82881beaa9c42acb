#include <mlsgd/simd/math.hpp>
#include <mlsgd/simd/rows.hpp>
#include <numeric>
#include <vector>

#include "support/catch.hpp"

namespace simd = mlsgd::detail::simd;

TEST_CASE("vector functions match the standard library") {
  double exp_error = 0;
  double log_error = 0;
  double turn_error = 0;
  for (int i = -20000; i <= 20000; ++i) {
    const float x = static_cast<float>(i) * 0.0043F;
    const float power = simd::exp(simd::broadcast(x))[1];
    exp_error = std::max(exp_error, std::abs(power / std::exp(double{x}) - 1));
    if (i != 0) {
      const double logarithm = simd::log(simd::broadcast(power))[2];
      log_error = std::max(log_error, std::abs(logarithm / std::log(double{power}) - 1));
    }
    const float angle = static_cast<float>(i) * 7.85e-5F;
    const auto turn = simd::cos_sin(simd::broadcast(angle));
    turn_error = std::max({turn_error, std::abs(turn.cos[0] - std::cos(double{angle})),
                           std::abs(turn.sin[0] - std::sin(double{angle}))});
  }
  CHECK(exp_error < 3e-7);
  CHECK(log_error < 3e-7);
  CHECK(turn_error < 4e-7);
}

TEST_CASE("the vector exponential never wraps around") {
  CHECK(simd::exp(simd::broadcast(-1e4F))[0] == 0);
  CHECK(std::isinf(simd::exp(simd::broadcast(1e4F))[0]));
  CHECK(std::isnan(simd::exp(simd::broadcast(NAN))[0]));
}

TEST_CASE("interleaving undoes deinterleaving") {
  const simd::Floats low = simd::to_floats(simd::as<simd::Ints>(simd::lane_numbers()));
  const simd::Floats high = low + float{simd::width};
  const auto apart = simd::deinterleave(low, high);
  CHECK_FALSE(simd::any((apart[0] != 2 * low) | (apart[1] != 2 * low + 1)));
  const auto together = simd::interleave(apart[0], apart[1]);
  CHECK_FALSE(simd::any((together[0] != low) | (together[1] != high)));
}

TEST_CASE("a row of any length is split and merged, and nothing beyond it is written") {
  constexpr int longest = 5 * simd::width;
  constexpr std::size_t room = std::size_t{longest + 2} * simd::width;
  std::vector<float> row(room);
  std::iota(row.begin(), row.end(), 1.F);
  for (const int lanes : {1, simd::width}) {
    for (int nodes = 0; nodes <= longest; ++nodes) {
      std::array<std::vector<float>, 2> expected;
      expected.fill(std::vector<float>(room));
      std::array<std::vector<float>, 2> parts = expected;
      std::vector<float> whole(room);
      for (int i = 0; i < nodes * lanes; ++i)
        expected[i / lanes % 2][i / lanes / 2 * lanes + i % lanes] = whole[i] = row[i];
      simd::split_row(row.data(), parts[0].data(), parts[1].data(), nodes, lanes);
      REQUIRE(parts == expected);
      std::vector<float> merged(room);
      simd::merge_row(parts[0].data(), parts[1].data(), merged.data(), nodes, lanes);
      REQUIRE(merged == whole);
    }
  }
}
