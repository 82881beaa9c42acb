#pragma once

#include <array>
#include <cstdint>
#include <mlsgd/simd/math.hpp>
#include <mlsgd/simd/shuffle.hpp>

namespace mlsgd::detail {

using PhiloxKey = std::array<std::uint32_t, 2>;
using PhiloxBlock = std::array<simd::Words, 4>;

struct WideProduct {
  simd::Words high;
  simd::Words low;
};

/// The low or the high words of the 64-bit products of the even and of the odd lanes.
template <int Word>
struct ProductWords {
  constexpr int operator()(int i) const {
    return i % 2 == 0 ? i + Word : simd::width + i - 1 + Word;
  }
};

MLSGD_INLINE WideProduct multiply_wide(simd::Words a, std::uint32_t factor) {
  const auto pairs = simd::as<simd::LongWords>(a);
  const simd::LongWords factors = simd::LongWords{} + factor;
  const auto even = simd::as<simd::Words>(simd::multiply_low_halves(pairs, factors));
  const auto odd = simd::as<simd::Words>(simd::multiply_low_halves(pairs >> 32, factors));
  return {simd::shuffle<ProductWords<1>>(even, odd), simd::shuffle<ProductWords<0>>(even, odd)};
}

/// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) on one counter in each lane.
MLSGD_INLINE PhiloxBlock philox(PhiloxBlock x, PhiloxKey key) {
#pragma GCC unroll 10
  for (int round = 0; round < 10; ++round) {
    const WideProduct first = multiply_wide(x[0], 0xD2511F53U);
    const WideProduct second = multiply_wide(x[2], 0xCD9E8D57U);
    x = {second.high ^ x[1] ^ key[0], second.low, first.high ^ x[3] ^ key[1], first.low};
    key = {key[0] + 0x9E3779B9U, key[1] + 0xBB67AE85U};
  }
  return x;
}

/// Box–Muller: two standard normals from two random words. The tails reach 6.6.
MLSGD_INLINE std::array<simd::Floats, 2> normal_pair(simd::Words radial, simd::Words angular) {
  const simd::Floats uniform =
      (simd::to_floats(simd::as<simd::Ints>(radial >> 1)) + 0.5F) * 0x1p-31F;
  const simd::Floats radius = simd::sqrt(-2.F * simd::log(uniform));
  const simd::CosSin turn = simd::cos_sin(simd::to_floats(simd::as<simd::Ints>(angular)) *
                                          (std::numbers::pi_v<float> * 0x1p-32F));
  // The angle covers half a circle; the bit that the radius left over picks the half.
  return {simd::as<simd::Floats>(simd::as<simd::Words>(radius * turn.cos) ^ (radial << 31)),
          radius * turn.sin};
}

MLSGD_INLINE std::array<simd::Floats, 4> four_normals(const PhiloxBlock& bits) {
  const auto first = normal_pair(bits[0], bits[1]);
  const auto second = normal_pair(bits[2], bits[3]);
  return {first[0], first[1], second[0], second[1]};
}

}  // namespace mlsgd::detail
