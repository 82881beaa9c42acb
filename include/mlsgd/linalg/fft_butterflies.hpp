#pragma once

#include <array>
#include <mlsgd/simd/vector.hpp>
#include <numbers>

namespace mlsgd::detail {

/// One complex number in each lane.
struct ComplexLanes {
  simd::Floats re;
  simd::Floats im;

  MLSGD_INLINE ComplexLanes operator+(const ComplexLanes& z) const {
    return {re + z.re, im + z.im};
  }
  MLSGD_INLINE ComplexLanes operator-(const ComplexLanes& z) const {
    return {re - z.re, im - z.im};
  }
  MLSGD_INLINE ComplexLanes operator*(float factor) const { return {re * factor, im * factor}; }
  [[nodiscard]] MLSGD_INLINE ComplexLanes times_i() const { return {-im, re}; }

  /// Times turn[0] + i turn[1], if at all.
  template <bool Turned>
  [[nodiscard]] MLSGD_INLINE ComplexLanes turned_if(const float* turn) const {
    if constexpr (Turned) return {re * turn[0] - im * turn[1], re * turn[1] + im * turn[0]};
    return {re, im};
  }

  /// GCC copies a whole struct through the stack, and its members from their registers.
  MLSGD_INLINE void store(ComplexLanes* to) const {
    to->re = re;
    to->im = im;
  }
};

template <int Radix>
using ButterflyPoints = std::array<ComplexLanes, Radix>;

// Each gives y[j] = Σ x[k] exp(2πi jk / Radix).

MLSGD_INLINE ButterflyPoints<2> butterfly(const ButterflyPoints<2>& x) {
  return {x[0] + x[1], x[0] - x[1]};
}

MLSGD_INLINE ButterflyPoints<3> butterfly(const ButterflyPoints<3>& x) {
  const ComplexLanes sum = x[1] + x[2];
  const ComplexLanes even = x[0] - sum * 0.5F;
  const ComplexLanes odd = (x[1] - x[2]).times_i() * (std::numbers::sqrt3_v<float> / 2);
  return {x[0] + sum, even + odd, even - odd};
}

MLSGD_INLINE ButterflyPoints<4> butterfly(const ButterflyPoints<4>& x) {
  const auto even = butterfly(ButterflyPoints<2>{x[0], x[2]});
  const auto odd = butterfly(ButterflyPoints<2>{x[1], x[3]});
  const ComplexLanes quarter = odd[1].times_i();
  return {even[0] + odd[0], even[1] + quarter, even[0] - odd[0], even[1] - quarter};
}

MLSGD_INLINE ButterflyPoints<5> butterfly(const ButterflyPoints<5>& x) {
  constexpr float cos72 = 0.309016994F;
  constexpr float sin72 = 0.951056516F;
  constexpr float cos144 = -0.809016994F;
  constexpr float sin144 = 0.587785252F;
  const auto outer = butterfly(ButterflyPoints<2>{x[1], x[4]});
  const auto inner = butterfly(ButterflyPoints<2>{x[2], x[3]});
  const ComplexLanes even1 = x[0] + outer[0] * cos72 + inner[0] * cos144;
  const ComplexLanes even2 = x[0] + outer[0] * cos144 + inner[0] * cos72;
  const ComplexLanes odd1 = (outer[1] * sin72 + inner[1] * sin144).times_i();
  const ComplexLanes odd2 = (outer[1] * sin144 - inner[1] * sin72).times_i();
  return {x[0] + outer[0] + inner[0], even1 + odd1, even2 + odd2, even2 - odd2, even1 - odd1};
}

MLSGD_INLINE ButterflyPoints<8> butterfly(const ButterflyPoints<8>& x) {
  constexpr float root_half = std::numbers::sqrt2_v<float> / 2;
  const auto even = butterfly(ButterflyPoints<4>{x[0], x[2], x[4], x[6]});
  const auto odd = butterfly(ButterflyPoints<4>{x[1], x[3], x[5], x[7]});
  const ComplexLanes one = (odd[1].times_i() + odd[1]) * root_half;
  const ComplexLanes two = odd[2].times_i();
  const ComplexLanes three = (odd[3].times_i() - odd[3]) * root_half;
  return {even[0] + odd[0], even[1] + one, even[2] + two, even[3] + three,
          even[0] - odd[0], even[1] - one, even[2] - two, even[3] - three};
}

}  // namespace mlsgd::detail
