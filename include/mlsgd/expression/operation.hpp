#pragma once

#include <mlsgd/linalg/blocks/block.hpp>
#include <mlsgd/simd/math.hpp>

namespace mlsgd::detail::forms {

using blocks::Number;

enum class Op : std::uint8_t {
  constant,
  leaf,
  // These take their argument at other places of the cell.
  nodal,
  nodal_slope,
  centred,
  // Arithmetic.
  add,
  subtract,
  multiply,
  divide,
  multiply_add,
  less,    ///< 1 or 0.
  choose,  ///< The second or the third, by the first.
  power,
  exp,
  log,
  sqrt,
  // These are taken one number at a time.
  sin,
  cos,
  atan,
  tanh,
  erf,
  tan,
  asin,
  acos,
  atan2,
  sinh,
  cosh,
  asinh,
  acosh,
  atanh,
  log2,
  log10,
  hypot,
  abs,
  floor,
  ceil,
  round,
  min,
  max,
  // As in C, where a NaN fails each comparison and counts as true.
  below,
  at_most,
  equal,
  both,
  either,
  select
};

/// Whether its value is 1 or 0.
constexpr bool is_condition(Op op) {
  return op == Op::less || (op >= Op::below && op <= Op::either);
}
constexpr bool is_choice(Op op) { return op == Op::choose || op == Op::select; }

MLSGD_INLINE double exp_of(double x) { return std::exp(x); }
MLSGD_INLINE double log_of(double x) { return std::log(x); }
MLSGD_INLINE double sqrt_of(double x) { return std::sqrt(x); }
MLSGD_INLINE double power_of(double x, double exponent) {
  return exponent == 2 ? x * x : std::pow(x, exponent);
}
MLSGD_INLINE simd::Floats exp_of(simd::Floats x) { return simd::exp(x); }
MLSGD_INLINE simd::Floats sqrt_of(simd::Floats x) { return simd::sqrt(x); }
/// NaN where float does not serve, which sends the sample on to double.
MLSGD_INLINE simd::Floats log_of(simd::Floats x) {
  using Limits = std::numeric_limits<float>;
  return x >= Limits::min() && x <= Limits::max() ? simd::log(x)
         : x == 0                                 ? simd::broadcast(-HUGE_VALF)
                                                  : simd::broadcast(NAN);
}
MLSGD_INLINE simd::Floats power_of(simd::Floats x, simd::Floats exponent) {
  return simd::exp(exponent * log_of(x));
}

/// An operation from `sin` on. It reads no argument that its value does not depend on.
template <std::floating_point T>
MLSGD_INLINE T elementary(Op op, const T& a, const T& b, const T& c) {
  // clang-format off
  switch (op) {
    case Op::sin: return std::sin(a);
    case Op::cos: return std::cos(a);
    case Op::atan: return std::atan(a);
    case Op::tanh: return std::tanh(a);
    case Op::erf: return std::erf(a);
    case Op::tan: return std::tan(a);
    case Op::asin: return std::asin(a);
    case Op::acos: return std::acos(a);
    case Op::atan2: return std::atan2(a, b);
    case Op::sinh: return std::sinh(a);
    case Op::cosh: return std::cosh(a);
    case Op::asinh: return std::asinh(a);
    case Op::acosh: return std::acosh(a);
    case Op::atanh: return std::atanh(a);
    case Op::log2: return std::log2(a);
    case Op::log10: return std::log10(a);
    case Op::hypot: return std::hypot(a, b);
    case Op::abs: return std::abs(a);
    case Op::floor: return std::floor(a);
    case Op::ceil: return std::ceil(a);
    case Op::round: return std::round(a);
    case Op::min: return std::min(a, b);
    case Op::max: return std::max(a, b);
    case Op::below: return a < b;
    case Op::at_most: return a <= b;
    case Op::equal: return a == b;
    case Op::both: return a != 0 && b != 0;
    case Op::either: return a != 0 || b != 0;
    default: return a != 0 ? b : c;
  }
  // clang-format on
}

template <Number V>
[[gnu::noinline]] V lane_by_lane(Op op, V a, const V& b, const V& c) {
  for (int lane = 0; lane < blocks::lanes_of<V>; ++lane) {
    const auto of = [&](const V& x) {
      return static_cast<blocks::Real<V>>(blocks::lane_of(x, lane));
    };
    blocks::set_lane(a, lane, elementary(op, of(a), of(b), of(c)));
  }
  return a;
}

/// One operation on `Count` values. `less` and `choose` hand a NaN on.
template <int Count, Number V>
MLSGD_INLINE void compute(Op op, V* out, const V* a, const V* b, const V* c) {
  const auto each = [&](const auto& value) {
#pragma GCC unroll 8
    for (int k = 0; k < Count; ++k) out[k] = value(k);
  };
  const V one = blocks::all<V>(1), nan = blocks::all<V>(NAN);
  switch (op) {
    case Op::add:
      return each([&](int k) { return a[k] + b[k]; });
    case Op::subtract:
      return each([&](int k) { return a[k] - b[k]; });
    case Op::multiply:
      return each([&](int k) { return a[k] * b[k]; });
    case Op::divide:
      return each([&](int k) { return a[k] / b[k]; });
    case Op::multiply_add:
      return each([&](int k) { return a[k] * b[k] + c[k]; });
    case Op::less:
      return each([&](int k) { return a[k] < b[k] ? one : a[k] >= b[k] ? V{} : nan; });
    case Op::choose:
      return each([&](int k) { return a[k] == 0 ? c[k] : blocks::is_finite(a[k]) ? b[k] : nan; });
    case Op::power:
      return each([&](int k) { return power_of(a[k], b[k]); });
    case Op::exp:
      return each([&](int k) { return exp_of(a[k]); });
    case Op::log:
      return each([&](int k) { return log_of(a[k]); });
    case Op::sqrt:
      return each([&](int k) { return sqrt_of(a[k]); });
    default:
      return each([&](int k) { return lane_by_lane(op, a[k], b[k], c[k]); });
  }
}

}  // namespace mlsgd::detail::forms
