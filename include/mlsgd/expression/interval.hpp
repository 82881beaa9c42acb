#pragma once

#include <algorithm>
#include <cmath>
#include <mlsgd/expression/operation.hpp>
#include <numbers>

// Interval arithmetic that also notes where an expression has detail. It only steers the
// integration, so it need not round outwards.

namespace mlsgd::detail::forms {

/// Bounds of a value over a box, and whether it jumps, kinks or varies fast there.
struct Bounded {
  double low = -HUGE_VAL;
  double high = HUGE_VAL;
  bool rough = true;
  std::uint64_t features = 0;  ///< Where its roughness comes from. See `Bounds`.

  /// Of a monotonic function's two ends, in any order. NaN gives no bounds.
  static Bounded between(double a, double b, bool is_rough) {
    return std::isnan(a) || std::isnan(b) ? Bounded()
                                          : Bounded{std::min(a, b), std::max(a, b), is_rough};
  }
  static Bounded exactly(double value) { return between(value, value, false); }
  static Bounded truth(bool surely, bool surely_not) {
    return surely || surely_not ? exactly(surely ? 1 : 0) : Bounded{0, 1, true};
  }

  [[nodiscard]] double width() const { return high - low; }
  [[nodiscard]] double distance_from_zero() const { return std::max({low, -high, 0.0}); }
  [[nodiscard]] bool is_zero() const { return low == 0 && high == 0; }
  [[nodiscard]] bool is_true() const { return low > 0 || high < 0; }
  /// Whether it comes so near to 0 that a root, a logarithm or a quotient of it varies fast.
  [[nodiscard]] bool nears_zero() const { return width() > 2 * distance_from_zero(); }
  [[nodiscard]] Bounded hull(Bounded other) const {
    return {std::min(low, other.low), std::max(high, other.high), rough || other.rough};
  }
  [[nodiscard]] Bounded roughened(bool too) const { return {low, high, rough || too}; }

  Bounded operator-() const { return {-high, -low, rough}; }
  Bounded operator+(Bounded b) const {
    return between(low + b.low, high + b.high, rough || b.rough);
  }
  Bounded operator*(Bounded b) const {
    if (is_zero() || b.is_zero()) return exactly(0);
    return between(low * b.low, low * b.high, rough)
        .hull(between(high * b.low, high * b.high, b.rough));
  }
  Bounded operator/(Bounded b) const {
    return b.is_true() ? *this * between(1 / b.low, 1 / b.high, b.rough || b.nears_zero())
                       : *this * Bounded();
  }
};

namespace bounded {

inline Bounded magnitude(Bounded a) {
  return {a.distance_from_zero(), std::max(-a.low, a.high), a.rough || (a.low < 0 && a.high > 0)};
}

/// For a function that changes over lengths of 1 near 0, and is settled beyond `reach`.
inline bool is_steep(Bounded a, double reach) {
  return a.distance_from_zero() < reach && (a.rough || a.width() > 2 + a.distance_from_zero() / 2);
}

inline Bounded exp(Bounded a) {
  constexpr double negligible = 30;
  return Bounded::between(std::exp(a.low), std::exp(a.high),
                          a.high < 0 ? is_steep(a, negligible) : a.rough || a.width() > 2);
}

inline Bounded log(Bounded a) {
  return Bounded::between(std::log(std::max(a.low, 0.0)), std::log(a.high),
                          a.rough || a.nears_zero());
}

inline Bounded power(Bounded a, Bounded b) {
  if (b.width() > 0) return exp(b * log(a));
  const double p = b.low;
  const bool whole = p == std::floor(p);
  Bounded base = whole && std::fmod(p, 2) == 0 ? magnitude(a) : a;
  if (!whole) base.low = std::max(base.low, 0.0);
  if (p < 0 && base.low < 0 && base.high >= 0) return {};
  const bool is_tame = (whole && p >= 0 && p <= 4) ||
                       std::max(std::abs(p), 1.0) * a.width() <= 2 * a.distance_from_zero();
  return Bounded::between(std::pow(base.low, p), std::pow(base.high, p), a.rough || !is_tame);
}

inline Bounded cos(Bounded a) {
  constexpr double pi = std::numbers::pi;
  if (!(a.width() < 2 * pi)) return {-1, 1, true};
  Bounded ends = Bounded::between(std::cos(a.low), std::cos(a.high), a.rough || a.width() > 2);
  if (std::floor(a.high / (2 * pi)) > std::floor(a.low / (2 * pi))) ends.high = 1;
  if (std::floor((a.high + pi) / (2 * pi)) > std::floor((a.low + pi) / (2 * pi))) ends.low = -1;
  return ends;
}

inline Bounded sin(Bounded a) { return cos(a + Bounded::exactly(-std::numbers::pi / 2)); }

inline Bounded least(Bounded a, Bounded b) {
  if (a.high <= b.low || b.high <= a.low) return a.high <= b.low ? a : b;
  return {std::min(a.low, b.low), std::min(a.high, b.high), true};
}

inline Bounded monotonic(Op op, Bounded a) {
  return Bounded::between(lane_by_lane(op, a.low, 0.0, 0.0), lane_by_lane(op, a.high, 0.0, 0.0),
                          false);
}

inline Bounded steps(Bounded ends) { return ends.roughened(ends.low != ends.high); }

inline Bounded hypot(Bounded a, Bounded b) {
  const Bounded length =
      Bounded::between(std::hypot(a.distance_from_zero(), b.distance_from_zero()),
                       std::hypot(magnitude(a).high, magnitude(b).high), a.rough || b.rough);
  return length.roughened(length.nears_zero());
}

inline Bounded angle(Bounded y, Bounded x) {
  if (x.low <= 0 && !y.is_true()) return {-std::numbers::pi, std::numbers::pi, true};
  return Bounded::between(std::atan2(y.low, x.low), std::atan2(y.low, x.high), hypot(x, y).rough)
      .hull(Bounded::between(std::atan2(y.high, x.low), std::atan2(y.high, x.high), false));
}

/// An operation on one or two arguments.
MLSGD_INLINE Bounded apply(Op op, const Bounded& a, const Bounded& b) {
  using B = Bounded;
  constexpr double settled = 15;
  // clang-format off
  switch (op) {
    case Op::add: return a + b;
    case Op::subtract: return a + -b;
    case Op::multiply: return a * b;
    case Op::divide: return a / b;
    case Op::power: return power(a, b);
    case Op::less:
    case Op::below: return B::truth(a.high < b.low, a.low >= b.high);
    case Op::at_most: return B::truth(a.high <= b.low, a.low > b.high);
    case Op::equal: return B::truth((a + -b).is_zero(), (a + -b).is_true());
    case Op::both: return B::truth(a.is_true() && b.is_true(), a.is_zero() || b.is_zero());
    case Op::either: return B::truth(a.is_true() || b.is_true(), a.is_zero() && b.is_zero());
    case Op::exp: return exp(a);
    case Op::log: return log(a);
    case Op::log2: return log(a) * B::exactly(std::numbers::log2e);
    case Op::log10: return log(a) * B::exactly(std::numbers::log10e);
    case Op::sqrt: return power(a, B::exactly(0.5));
    case Op::sin: return sin(a);
    case Op::cos: return cos(a);
    case Op::tan: return sin(a) / cos(a);
    case Op::sinh: return (exp(a) + -exp(-a)) * B::exactly(0.5);
    case Op::cosh: return (exp(a) + exp(-a)) * B::exactly(0.5);
    case Op::atan2: return angle(a, b);
    case Op::hypot: return hypot(a, b);
    case Op::abs: return magnitude(a);
    case Op::min: return least(a, b);
    case Op::max: return -least(-a, -b);
    // These level off, or grow ever more slowly, away from 0.
    case Op::tanh:
    case Op::erf: return monotonic(op, a).roughened(is_steep(a, settled));
    case Op::atan:
    case Op::asinh: return monotonic(op, a).roughened(is_steep(a, HUGE_VAL));
    // Their slope is infinite at ±1.
    case Op::asin:
    case Op::acos:
    case Op::acosh:
    case Op::atanh:
      return monotonic(op, a).roughened(a.rough || (magnitude(a) + B::exactly(-1)).nears_zero());
    case Op::floor:
    case Op::ceil:
    case Op::round: return steps(monotonic(op, a));
    default: return {};
  }
  // clang-format on
}

}  // namespace bounded
}  // namespace mlsgd::detail::forms
