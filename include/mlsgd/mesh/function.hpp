#pragma once

#include <cmath>
#include <functional>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <optional>
#include <string>
#include <string_view>

namespace mlsgd {

/// A number or a function of position. A function is called from many threads at once.
template <int Dim>
requires Dimension<Dim>
class Function {
 public:
  Function(double value = 0) : constant_(value) {}

  template <class F>
  requires(!std::same_as<F, Function> && std::is_invocable_r_v<double, const F&, const Point<Dim>&>)
      Function(F function)
      : function_(std::move(function)) {}

  double operator()(const Point<Dim>& x) const { return function_ ? function_(x) : constant_; }

  /// The value at x. Throws InvalidInput, naming `name` and the place, unless it is finite.
  [[nodiscard]] double finite_at(const Point<Dim>& x, std::string_view name) const {
    const double value = (*this)(x);
    if (!std::isfinite(value)) {
      detail::fail("{} is {} at {}", name, std::isnan(value) ? "NaN" : "infinite", describe(x));
    }
    return value;
  }

  /// The number, if it is one.
  [[nodiscard]] std::optional<double> constant() const {
    return function_ ? std::nullopt : std::optional(constant_);
  }

  static std::string describe(const Point<Dim>& x) {
    std::string text;
    for (int axis = 0; axis < Dim; ++axis) {
      text += fmt::format("{}{} = {:g}", axis > 0 ? ", " : "", "xyz"[axis], x[axis]);
    }
    return text;
  }

 private:
  double constant_ = 0;
  std::function<double(const Point<Dim>&)> function_;
};

}  // namespace mlsgd
