#pragma once

// What the lambdas and the methods of a weak form take.

#include <mlsgd/form/functions.hpp>

namespace mlsgd::form {

/// The point at which a form is taken.
template <int Dim>
class At {
  using Source = detail::forms::Source;
  detail::forms::Statement* statement_;

  [[nodiscard]] Scalar<Dim> leaf(Source source, int index) const {
    require(index >= 0, "weak form: fields and parameters are counted from 0, got {}", index);
    return {statement_, statement_->graph.leaf({source, index})};
  }
  [[nodiscard]] Tensor<Scalar<Dim>, Dim> vector(Source source) const {
    return detail::forms::tensor_of<Dim>([&](int axis) { return leaf(source, axis); });
  }

 public:
  explicit At(detail::forms::Statement& statement) : statement_(&statement) {}

  Tensor<Scalar<Dim>, Dim> x = vector(Source::coordinate);
  Tensor<Scalar<Dim>, Dim> normal = vector(Source::normal);  ///< Outwards, on the boundary.
  Scalar<Dim> h = leaf(Source::diameter, 0);                 ///< The cell's longest edge.
  Scalar<Dim> t = leaf(Source::clock, detail::forms::clock::time);
  Scalar<Dim> y = field(0);

  /// Of the sampler's nodal fields, as its mean over the cell.
  [[nodiscard]] Scalar<Dim> field(int k) const { return leaf(Source::field, k); }
  /// Of the sampler's numbers after those fields.
  [[nodiscard]] Scalar<Dim> parameter(int k) const { return leaf(Source::parameter, k); }

  /// A plain function whose value is a vector, such as a velocity.
  template <std::invocable<Point<Dim>> F>
  requires std::same_as<std::invoke_result_t<F, Point<Dim>>, Point<Dim>>
  auto operator()(const F& function) const {
    return detail::forms::tensor_of<Dim>([&](int axis) {
      return (*this)([=](const Point<Dim>& point) { return function(point)[axis]; });
    });
  }

  /// A plain function of the position. It is tabulated once for each level.
  Scalar<Dim> operator()(const Function<Dim>& function) const {
    if (const auto value = function.constant()) return *value;
    return {statement_,
            statement_->tabulated(detail::forms::data_of(function, "weak form: a function"))};
  }
};

/// Some components, counted through all unknowns: one, a list or, by default, all.
struct Selection {
  Selection() = default;
  Selection(int one) : components{one} {}
  Selection(std::initializer_list<int> several) : components(several) {}

  std::vector<int> components;
};

/// A control that is a few numbers.
template <int Dim>
class Entries {
 public:
  Entries(detail::forms::Statement& statement, Index size) : statement_(&statement), size_(size) {}

  [[nodiscard]] Index size() const { return size_; }

  Scalar<Dim> operator[](Index k) const {
    require(k >= 0 && k < size_, "weak form: a control of {} has no entry {}", size_, k);
    return {statement_, statement_->graph.leaf({detail::forms::Source::rate, static_cast<int>(k)})};
  }

 private:
  detail::forms::Statement* statement_;
  Index size_;
};

}  // namespace mlsgd::form
