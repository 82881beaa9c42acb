#pragma once

#include <cmath>
#include <functional>
#include <memory>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <optional>
#include <string>
#include <string_view>

namespace mlsgd {

/// A box with sides along the axes.
template <int Dim>
struct Extent {
  Point<Dim> lower = filled(HUGE_VAL);
  Point<Dim> upper = filled(-HUGE_VAL);

  void include(const Point<Dim>& x) {
    for (int axis = 0; axis < Dim; ++axis) {
      lower[axis] = std::min(lower[axis], x[axis]);
      upper[axis] = std::max(upper[axis], x[axis]);
    }
  }
  [[nodiscard]] double length(int axis) const { return upper[axis] - lower[axis]; }

 private:
  static Point<Dim> filled(double value) {
    Point<Dim> x{};
    x.fill(value);
    return x;
  }
};

namespace detail {

template <int Dim>
class Survey;

/// Where the coordinate of this axis has this value.
struct GridLine {
  int axis;
  double position;
};

template <std::size_t Dim>
std::string describe_point(const std::array<double, Dim>& x, std::string_view axes) {
  std::string text;
  for (std::size_t axis = 0; axis < Dim; ++axis)
    text += fmt::format("{}{} = {:g}", axis > 0 ? ", " : "", axes[axis], x[axis]);
  return text;
}

}  // namespace detail

template <int Dim>
struct Variation;

/// What a function tells of itself, so that it can be integrated however narrow its features are.
/// One that tells nothing is searched for them on a grid: see docs/equation.md.
template <int Dim>
struct FunctionTraits {
  /// Whether it has no jump, no kink and no feature that is much smaller than this box.
  std::function<bool(const Extent<Dim>&)> smooth_in{};
  /// Optional, beside that: which of up to 64 separate features are in the box, a bit for each. A
  /// narrow one is then found beside a long one too.
  std::function<std::uint64_t(const Extent<Dim>&)> features_in{};
  /// Or: it is linear on each simplex of this level of the mesh, which has that many.
  int level = -1;
  Index simplices = 0;
  bool has_gaps = false;  ///< Whether it is NaN at some nodes of that level, for lack of data.
  std::string name{};     ///< For messages.
  std::string axes = "xyz";
  std::shared_ptr<const detail::Survey<Dim>> survey{};  ///< For the library's own use.
  /// Of one that `varying` has made. It then has no values of its own.
  std::shared_ptr<const Variation<Dim>> variation{};
  /// Of a raster: a line that crosses this box and along which it jumps, unless it is constant
  /// there.
  std::function<std::optional<detail::GridLine>(const Extent<Dim>&)> jump_in{};
  bool is_fleeting = false;  ///< It is integrated only once, so its jumps are followed less far.
  /// Optional: whether it is surely 0 in this box. Among many regions, few are then asked.
  std::function<bool(const Extent<Dim>&)> vanishes_in{};
};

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

  // Options hold many of these. Out of line, copying them takes far less time to compile.
  [[gnu::noinline]] Function(const Function&) = default;
  [[gnu::noinline]] Function(Function&&) noexcept = default;
  [[gnu::noinline]] Function& operator=(const Function&) = default;
  [[gnu::noinline]] Function& operator=(Function&&) noexcept = default;
  [[gnu::noinline]] ~Function() = default;

  double operator()(const Point<Dim>& x) const { return function_ ? function_(x) : constant_; }

  /// The value at x. Throws InvalidInput, naming `name` and the place, unless it is finite.
  [[nodiscard]] double finite_at(const Point<Dim>& x, std::string_view name) const {
    const double value = (*this)(x);
    if (!std::isfinite(value)) refuse(x, name, std::isnan(value) ? "is NaN" : "is infinite");
    return value;
  }

  /// The same, and unless it is at least 0.
  [[nodiscard]] double not_negative_at(const Point<Dim>& x, std::string_view name) const {
    const double value = finite_at(x, name);
    if (value < 0) refuse(x, name, fmt::format("must not be negative, but is {:g}", value));
    return value;
  }

  [[nodiscard]] const FunctionTraits<Dim>& traits() const {
    static const FunctionTraits<Dim> none;
    return traits_ ? *traits_ : none;
  }

  [[nodiscard, gnu::noinline]] Function with(FunctionTraits<Dim> traits) const {
    Function told = *this;
    told.traits_ = std::make_shared<const FunctionTraits<Dim>>(std::move(traits));
    return told;
  }

  /// With the promise that every mesh resolves it, which saves the search.
  [[nodiscard]] Function smooth() const {
    return with({.smooth_in = [](const Extent<Dim>&) { return true; }});
  }

  /// The number, if it is one.
  [[nodiscard]] std::optional<double> constant() const {
    return function_ ? std::nullopt : std::optional(constant_);
  }

  static std::string describe(const Point<Dim>& x) { return detail::describe_point(x, "xyz"); }

 private:
  [[noreturn]] void refuse(const Point<Dim>& x, std::string_view name,
                           std::string_view fault) const {
    detail::fail("{} {} at {}", traits().name.empty() ? name : traits().name, fault,
                 detail::describe_point(x, traits().axes));
  }

  std::shared_ptr<const FunctionTraits<Dim>> traits_;
  double constant_ = 0;
  std::function<double(const Point<Dim>&)> function_;
};

}  // namespace mlsgd
