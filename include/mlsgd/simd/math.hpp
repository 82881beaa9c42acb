#pragma once

#include <mlsgd/simd/vector.hpp>
#include <numbers>

namespace mlsgd::detail::simd {
namespace detail {

/// c0 + c1 x + c2 x² + ...
template <class... Higher>
MLSGD_INLINE Floats polynomial(Floats x, float c0, Higher... higher) {
  if constexpr (sizeof...(higher) == 0) {
    return broadcast(c0);
  } else {
    return c0 + x * polynomial(x, higher...);
  }
}

}  // namespace detail

/// e^x to a relative 3e-7. Zero below -87, infinite above 88, NaN for NaN.
MLSGD_INLINE Floats exp(Floats x) {
  constexpr float rounder = 0x1.8p23F;  // Adding it leaves the nearest integer in the low bits.
  constexpr float ln2_head = 0x1.62e4p-1F;
  constexpr auto ln2_tail = static_cast<float>(std::numbers::ln2 - double{ln2_head});
  const Floats shifted = x * std::numbers::log2e_v<float> + rounder;
  const Floats doublings = shifted - rounder;
  const Floats rest = x - doublings * ln2_head - doublings * ln2_tail;
  const Floats series =
      detail::polynomial(rest, 1.F, 1.F, 1 / 2.F, 1 / 6.F, 1 / 24.F, 1 / 120.F, 1 / 720.F);
  const Floats result = series * as<Floats>((as<Words>(shifted) + 127U) << 23);
  return x < -87.F ? Floats{} : (x > 88.F ? broadcast(HUGE_VALF) : result);
}

/// The natural logarithm of positive normal numbers, to a relative 3e-7.
MLSGD_INLINE Floats log(Floats x) {
  constexpr auto root_half = __builtin_bit_cast(std::int32_t, std::numbers::sqrt2_v<float> / 2);
  const Ints doublings = (as<Ints>(x) - root_half) >> 23;
  const auto mantissa = as<Floats>(as<Words>(x) - (as<Words>(doublings) << 23));
  // log m = 2 atanh s, whose series converges fast for m between 1/√2 and √2.
  const Floats s = (mantissa - 1.F) / (mantissa + 1.F);
  return to_floats(doublings) * std::numbers::ln2_v<float> +
         s * detail::polynomial(s * s, 2.F, 2 / 3.F, 2 / 5.F, 2 / 7.F);
}

struct CosSin {
  Floats cos;
  Floats sin;
};

/// Cosine and sine of an angle within ±π/2, to 4e-7.
MLSGD_INLINE CosSin cos_sin(Floats angle) {
  const Floats half = 0.5F * angle;
  const Floats square = half * half;
  const Floats sin =
      half * detail::polynomial(square, 1.F, -1 / 6.F, 1 / 120.F, -1 / 5040.F, 1 / 362880.F);
  const Floats cos = detail::polynomial(square, 1.F, -1 / 2.F, 1 / 24.F, -1 / 720.F, 1 / 40320.F);
  const Floats twice_sin = sin + sin;
  return {1.F - twice_sin * sin, twice_sin * cos};
}

}  // namespace mlsgd::detail::simd
