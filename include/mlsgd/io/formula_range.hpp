#pragma once

#include <cmath>
#include <mlsgd/io/words.hpp>
#include <numbers>

// Interval arithmetic that also notes where a formula has detail. It only steers the integration,
// so it need not round outwards.

namespace mlsgd::detail {

/// Bounds of a value over a box, and whether it jumps, kinks or varies fast there.
struct Bounded {
  double low = -HUGE_VAL;
  double high = HUGE_VAL;
  bool rough = true;
  std::uint64_t features = 0;  ///< Where its roughness comes from. FormulaTree fills it in.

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

inline Bounded steps(Bounded a, double (*function)(double)) {
  return Bounded::between(function(a.low), function(a.high), function(a.low) != function(a.high));
}

inline Bounded floor(Bounded a) {
  return steps(a, [](double v) { return std::floor(v); });
}

inline Bounded equal(Bounded a, Bounded b) {
  return Bounded::truth((a + -b).is_zero(), (a + -b).is_true());
}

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

/// One that levels off, or grows ever more slowly, away from 0.
inline Bounded sigmoid(Bounded a, double (*function)(double), double reach) {
  return Bounded::between(function(a.low), function(a.high), is_steep(a, reach));
}

/// One whose slope is infinite where its argument is ±1.
inline Bounded inverse(Bounded a, double (*function)(double)) {
  return Bounded::between(function(a.low), function(a.high),
                          a.rough || (magnitude(a) + Bounded::exactly(-1)).nears_zero());
}

using Operation = Bounded (*)(Bounded, Bounded);

/// Of an operator or a function, by its name. One with a single argument ignores the second.
inline Operation operation(std::string_view name) {
  using B = Bounded;
  constexpr double settled = 15;
  static const std::vector<std::pair<std::string_view, Operation>> known = {
      {"+", [](B a, B b) { return a + b; }},
      {"-", [](B a, B b) { return a + -b; }},
      {"*", [](B a, B b) { return a * b; }},
      {"/", [](B a, B b) { return a / b; }},
      {"^", power},
      {"<", [](B a, B b) { return B::truth(a.high < b.low, a.low >= b.high); }},
      {">", [](B a, B b) { return B::truth(a.low > b.high, a.high <= b.low); }},
      {"<=", [](B a, B b) { return B::truth(a.high <= b.low, a.low > b.high); }},
      {">=", [](B a, B b) { return B::truth(a.low >= b.high, a.high < b.low); }},
      {"==", equal},
      {"!=", [](B a, B b) { return B::exactly(1) + -equal(a, b); }},
      {"&&",
       [](B a, B b) { return B::truth(a.is_true() && b.is_true(), a.is_zero() || b.is_zero()); }},
      {"||",
       [](B a, B b) { return B::truth(a.is_true() || b.is_true(), a.is_zero() && b.is_zero()); }},
      {"sin", [](B a, B) { return sin(a); }},
      {"cos", [](B a, B) { return cos(a); }},
      {"tan", [](B a, B) { return sin(a) / cos(a); }},
      {"asin", [](B a, B) { return inverse(a, [](double v) { return std::asin(v); }); }},
      {"acos", [](B a, B) { return inverse(a, [](double v) { return std::acos(v); }); }},
      {"atan",
       [](B a, B) {
         return sigmoid(
             a, [](double v) { return std::atan(v); }, HUGE_VAL);
       }},
      {"atan2", angle},
      {"sinh", [](B a, B) { return (exp(a) + -exp(-a)) * B::exactly(0.5); }},
      {"cosh", [](B a, B) { return (exp(a) + exp(-a)) * B::exactly(0.5); }},
      {"tanh",
       [](B a, B) {
         return sigmoid(
             a, [](double v) { return std::tanh(v); }, settled);
       }},
      {"asinh",
       [](B a, B) {
         return sigmoid(
             a, [](double v) { return std::asinh(v); }, HUGE_VAL);
       }},
      {"acosh", [](B a, B) { return inverse(a, [](double v) { return std::acosh(v); }); }},
      {"atanh", [](B a, B) { return inverse(a, [](double v) { return std::atanh(v); }); }},
      {"erf",
       [](B a, B) {
         return sigmoid(
             a, [](double v) { return std::erf(v); }, settled);
       }},
      {"exp", [](B a, B) { return exp(a); }},
      {"log", [](B a, B) { return log(a); }},
      {"ln", [](B a, B) { return log(a); }},
      {"log2", [](B a, B) { return log(a) * B::exactly(std::numbers::log2e); }},
      {"log10", [](B a, B) { return log(a) * B::exactly(std::numbers::log10e); }},
      {"sqrt", [](B a, B) { return power(a, B::exactly(0.5)); }},
      {"pow", power},
      {"hypot", hypot},
      {"abs", [](B a, B) { return magnitude(a); }},
      {"sign",
       [](B a, B) {
         return steps(a, [](double v) { return v > 0 ? 1.0 : (v < 0 ? -1.0 : 0.0); });
       }},
      {"floor", [](B a, B) { return floor(a); }},
      {"ceil", [](B a, B) { return -floor(-a); }},
      {"round", [](B a, B) { return steps(a, [](double v) { return std::round(v); }); }},
      {"mod", [](B a, B b) { return a + -(b * floor(a / b)); }},
      {"min", least},
      {"max", [](B a, B b) { return -least(-a, -b); }}};
  const auto found = std::find_if(known.begin(), known.end(),
                                  [&](const auto& entry) { return entry.first == name; });
  require(found != known.end(), "it has no bounds for \"{}\"", name);
  return found->second;
}

}  // namespace bounded
}  // namespace mlsgd::detail
