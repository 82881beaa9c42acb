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
  sin,
  cos,
  atan,
  tanh,
  erf
};

MLSGD_INLINE double exp_of(double x) { return std::exp(x); }
MLSGD_INLINE double log_of(double x) { return std::log(x); }
MLSGD_INLINE double sqrt_of(double x) { return std::sqrt(x); }
MLSGD_INLINE double power_of(double x, double exponent) { return std::pow(x, exponent); }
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

template <Number V>
[[gnu::noinline]] V lane_by_lane(Op op, V x) {
  for (int lane = 0; lane < blocks::lanes_of<V>; ++lane) {
    const auto a = static_cast<blocks::Real<V>>(blocks::lane_of(x, lane));
    blocks::set_lane(x, lane,
                     op == Op::sin    ? std::sin(a)
                     : op == Op::cos  ? std::cos(a)
                     : op == Op::atan ? std::atan(a)
                     : op == Op::tanh ? std::tanh(a)
                                      : std::erf(a));
  }
  return x;
}

/// One operation on `Count` values. A comparison hands a NaN on.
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
      return each([&](int k) { return lane_by_lane(op, a[k]); });
  }
}

}  // namespace mlsgd::detail::forms
