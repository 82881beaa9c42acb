#pragma once

#include <mlsgd/core/callback.hpp>
#include <mlsgd/linalg/blocks/solver.hpp>

namespace mlsgd::detail::forms {

/// For each component of a nodal vector, the figures of the unknown that it belongs to.
template <blocks::Number V>
struct Extremes {
  std::array<V, blocks::most_components> size{}, spread{};
  blocks::Mask<V> finite{};

  Extremes(const blocks::SystemShape& shape, const V* values) {
    using namespace blocks;
    const int count = shape.components;
    V check{};
    for (int c = 0; c < count; ++c) {
      V low = values[c], high = low, sum{};
      for (Index k = c, end = Index{count} * shape.pattern.nodes(); k < end; k += count)
        low = smaller(low, values[k]), high = larger(high, values[k]), sum += 0 * values[k];
      check += sum;
      for (int other = 0; other < count; ++other) {
        if (shape.kinds[other] != shape.kinds[c]) continue;
        size[other] = larger(size[other], larger(high, -low));
        spread[other] = larger(spread[other], high - low);
      }
    }
    finite = is_finite(check);
  }
};

/// Newton's method. A step is halved until the residual falls, as the cycle measures it: that is
/// about the error, whatever the equations' units.
template <blocks::Number V>
class Newton {
  using Mask = blocks::Mask<V>;

 public:
  /// Below this share of its size, a state's variation no longer sets the tolerance.
  static constexpr double least_spread = 1e-3;

  /// It refers to both.
  Newton(const blocks::SystemShape& shape, blocks::BlockSolver<V>& linear)
      : shape_(shape),
        linear_(linear),
        size_(Index{shape.components} * shape.pattern.nodes()),
        step_(size_),
        before_(size_),
        error_(size_) {}

  const char* cause = "";

  /// `find_residual` writes the solver's load from `u`. Returns the `active` lanes that failed.
  Mask solve(V* u, Callback<> find_residual, Callback<> find_jacobian, double tolerance,
             int most_steps, Mask active) {
    using namespace blocks;
    const double forcing = std::max(std::sqrt(tolerance), 1e-4);
    const V aim = all<V>(tolerance);
    Mask failed{};
    const auto give_up = [&](Mask lanes, const char* why) {
      if (any(lanes && active)) cause = why;
      failed = failed || (lanes && active);
      active = active && !failed;
    };
    find_residual();
    for (int count = 0; count < most_steps && any(active); ++count) {
      find_jacobian();
      give_up(linear_.solve(step_.data(), Start::zero, only_in<V>(active, in_all_lanes(forcing))),
              count == 0 ? "Newton's method has a singular Jacobian, or no number, at its first "
                           "guess; give another with `start`"
                         : "Newton's method met a singular Jacobian");
      const V length = choose_units(u);
      const V error = error_left();
      std::copy_n(u, size_, before_.data());

      V share = all<V>(1), contraction{};
      Mask searching = active;
      for (int halving = 0; any(searching); ++halving) {
        for (Index k = 0; k < size_; ++k) u[k] = searching ? before_[k] - share * step_[k] : u[k];
        searching = searching && !(length <= aim);
        if (!any(searching)) break;
        find_residual();
        contraction = searching ? error_left() / error : contraction;
        searching = searching && !(contraction < 1 - share / 4);
        share = searching ? share / 2 : share;
        if (halving == most_halvings)
          give_up(
              searching,
              "Newton's method found no step that lowers the residual: the equation has no "
              "solution for this sample and control, or needs a nearer first guess from `start`");
        searching = searching && active;
      }
      const V rate = larger(contraction, all<V>(forcing));
      active = active && !(length <= aim || (share == 1 && length * rate <= aim * (1 - rate)));
    }
    give_up(active, "Newton's method did not converge within max_newton_steps");
    return failed;
  }

 private:
  static constexpr int most_halvings = 40;

  /// Each unknown counts by its own variation. Returns the step's length.
  V choose_units(const V* u) {
    using namespace blocks;
    const Extremes<V> state(shape_, u), step(shape_, step_.data());
    V length{};
    for (int c = 0; c < shape_.components; ++c) {
      const V scale =
          larger(larger(state.spread[c], state.size[c] * all<V>(least_spread)), step.size[c]);
      units_[c] = scale > 0 ? 1 / scale : V{};
      length = larger(length, step.size[c] * units_[c]);
    }
    return length;
  }

  V error_left() {
    linear_.approximate(error_.data());
    const Extremes<V> found(shape_, error_.data());
    V most{};
    for (int c = 0; c < shape_.components; ++c)
      most = blocks::larger(most, found.size[c] * units_[c]);
    return found.finite ? most : blocks::all<V>(NAN);
  }

  const blocks::SystemShape& shape_;
  blocks::BlockSolver<V>& linear_;
  Index size_;
  Buffer<V> step_, before_, error_;
  std::array<V, blocks::most_components> units_{};
};

}  // namespace mlsgd::detail::forms
