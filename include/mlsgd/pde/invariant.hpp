#pragma once

#include <mlsgd/pde/operator.hpp>
#include <mlsgd/pde/outputs.hpp>

namespace mlsgd::detail::diffusion {

/// The bundled equation with wells, where no coefficient changes in time.
template <Number V>
class InvariantDiffusion final : public stepping::Invariant<V> {
  using Mask = blocks::Mask<V>;
  using Real = blocks::Real<V>;
  static constexpr int lanes = blocks::lanes_of<V>;

 public:
  /// It refers to all, and shares them with the sample's Stages.
  InvariantDiffusion(const LevelTables& tables, SampleOperator<V>& matrix, LinearSolver<V>& linear,
                     SampleOutputs<Real>& outputs, double tolerance)
      : tables_(tables),
        operator_(matrix),
        linear_(linear),
        outputs_(outputs),
        tolerance_(tolerance),
        wells_(std::ssize(tables.metric)),
        at_wells_(wells_) {}

  Mask set_up(double shift) override {
    operator_.set_up(shift);
    outputs_.update();
    return operator_.beyond_float;
  }

  Mask respond(bool of_output, Index source, Mask wanted, V* u) override {
    V* const b = linear_.load();
    std::fill_n(b, tables_.nodes, V{});
    if (of_output) {
      outputs_.for_state_terms(source, [&](Index node, double weight, const PerLane& factors) {
        b[node] += LaneView{&weight, 0}.at<V>(0, factors);
      });
    } else {
      tables_.wells.for_each(source,
                             [&](Index node, double load) { b[node] += blocks::all<V>(load); });
    }
    const Mask failed = solve(wanted, u);
    stepping::Magnitudes<V> found;
    found.include(u, tables_.nodes);
    return failed || (lanes > 1 ? found.are_extreme() : Mask{});
  }

  Mask decay(const V* u, Mask wanted, V* change) override {
    V* const b = linear_.load();
    unstructured::conduct(*tables_.shape.graph, linear_.weights(), u, b);
    const LaneView shift = operator_.shift.view();
    for (Index i = 0; shift.stride > 0 && i < tables_.nodes; ++i)
      b[i] += shift.at<V>(i, operator_.inverse_unit) * u[i];
    return solve(wanted, change);
  }

  void observe(bool of_output, const V* u, double* values) override {
    const Index count = (of_output ? wells_ : outputs_.entries()) * lanes;
    if (of_output) {
      std::fill_n(at_wells_.data(), wells_, V{});
      tables_.wells.project(u, at_wells_.data());
      std::copy_n(reinterpret_cast<const Real*>(at_wells_.data()), count, values);
    } else {
      outputs_.read({.driven = Driven::by_control}, nullptr, reinterpret_cast<const Real*>(u),
                    ones(), nullptr, {values, values + count});
    }
    for (Index k = 0; k < count; ++k)
      values[k] *= tables_.control_unit * operator_.inverse_unit[k % lanes];
  }

  void add_direct(const Instant& at, Index well, Range acting, const double* z,
                  double* values) override {
    outputs_.add_direct(at, well, acting, z, values);
  }

  void pull_direct(const Instant& at, std::span<const double> weights, double* slopes) override {
    const auto nothing = [](Index, double, const PerLane&) {};
    outputs_.pull(at, weights, nothing, nothing,
                  [&](Index control, double weight, const PerLane& factors) {
                    for (int lane = 0; lane < lanes; ++lane)
                      slopes[control * lanes + lane] += weight * factors[lane];
                  });
  }

 private:
  Mask solve(Mask wanted, V* x) {
    for (const FixedNode& fixed : tables_.fixed) linear_.load()[fixed.node] = x[fixed.node] = V{};
    // Only a factorisation's answer may go unchecked, since nothing mends it.
    const Start start =
        linear_.accuracy() == Accuracy::factorised ? Start::correction : Start::zero;
    return linear_.solve(x, start, only_in<V>(wanted, operator_.tolerances(tolerance_)));
  }

  const LevelTables& tables_;
  SampleOperator<V>& operator_;
  LinearSolver<V>& linear_;
  SampleOutputs<Real>& outputs_;
  double tolerance_;
  Index wells_;
  Buffer<V> at_wells_;
};

}  // namespace mlsgd::detail::diffusion
