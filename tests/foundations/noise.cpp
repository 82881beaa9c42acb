#include <mlsgd/random/noise.hpp>
#include <set>

#include "support/catch.hpp"

using namespace mlsgd;

TEST_CASE("Philox gives its authors' known answers") {
  const auto run = [](std::array<std::uint32_t, 4> words, detail::PhiloxKey key) {
    const auto bits = detail::philox({detail::low_word(words[0]), detail::low_word(words[1]),
                                      detail::low_word(words[2]), detail::low_word(words[3])},
                                     key);
    return std::array{bits[0][0], bits[1][1], bits[2][2], bits[3][3]};
  };
  CHECK(run({}, {}) == std::array{0x6627e8d5U, 0xe169c58dU, 0xbc57ac4cU, 0x9b00dbd8U});
  CHECK(run({0x243f6a88U, 0x85a308d3U, 0x13198a2eU, 0x03707344U}, {0xa4093822U, 0x299f31d0U}) ==
        std::array{0xd16cfe09U, 0x94fdccebU, 0x5001e420U, 0x24126ea1U});
}

TEST_CASE("normals have the right moments and are uncorrelated") {
  constexpr Index count = 1 << 20;
  Vector x(count);
  Noise({.seed = 7}, 0).normals(0, {x.data(), count});
  const double error = 4 / std::sqrt(count);
  CHECK(std::abs(x.mean()) < error);
  CHECK(std::abs(x.array().square().mean() - 1) < std::sqrt(2) * error);
  CHECK(std::abs(x.array().square().square().mean() - 3) < std::sqrt(96) * error);
  for (const Index lag : {1, 2, 3, 4, 64}) {
    CHECK(std::abs(x.head(count - lag).dot(x.tail(count - lag))) / count < error);
  }
}

TEST_CASE("every part of a sample's address changes it") {
  const std::set<double> values = {Noise({}, 0).normal(0),
                                   Noise({}, 0).normal(1),
                                   Noise({}, 0).normal(Index{1} << 34),
                                   Noise({}, 1).normal(0),
                                   Noise({}, Index{1} << 32).normal(0),
                                   Noise({.seed = 1}, 0).normal(0),
                                   Noise({.seed = 1ULL << 32}, 0).normal(0),
                                   Noise({.step = 1}, 0).normal(0),
                                   Noise({.level = 1}, 0).normal(0),
                                   Noise({.purpose = Purpose::judging}, 0).normal(0)};
  CHECK(values.size() == 10);
}

TEST_CASE("a sample is the same alone, in a lane and from any position") {
  std::vector<float> leading(8 * detail::simd::width);
  std::iota(leading.begin(), leading.end(), 0.F);
  const LaneNoise lanes({.seed = 3, .step = 2}, (Index{1} << 32) - 2, detail::simd::width, leading);
  for (int lane = 0; lane < detail::simd::width; ++lane) {
    std::array<double, 101> alone{};
    lanes.sample(lane).normals(3, alone);
    CHECK(alone[0] == 8 * lane + 3);
    for (unsigned i = 3; i < 104; ++i) {
      REQUIRE(alone[i - 3] == Approx(lanes.block(i / 4)[i % 4][lane]).margin(1e-6));
    }
  }
}
