#pragma once

#include <mlsgd/core/decision.hpp>
#include <mlsgd/form/control_map.hpp>
#include <mlsgd/linalg/blocks/linear_solver.hpp>
#include <mlsgd/parallel/placement.hpp>

namespace mlsgd {
namespace detail::forms {

/// A FormSolver's work, in any number of lanes.
class Solving {
 public:
  virtual ~Solving() = default;
  virtual void take_input(const Lanes& y) = 0;
  virtual void take_input(std::span<const double> y) = 0;
  virtual void solve(In z, std::span<double> losses) = 0;
  virtual void outputs(std::span<double> values) = 0;
  /// Of the loss or, with weights, of the outputs.
  virtual void gradient(std::span<const double> weights, ScaledLanes& g) = 0;
  virtual void gradient(std::span<const double> weights, Vector& g) = 0;
  virtual void state(ScaledLanes& u) = 0;
  virtual void state(Vector& u) = 0;
};

/// All that makes a WeakForm, without its types.
struct Definition {
  Statement statement;
  std::shared_ptr<const Geometry> geometry;
  ControlMap controls;
  std::unique_ptr<blocks::LinearSolver<simd::Floats>> (*make_in_lanes)(const blocks::SystemShape&);
  std::unique_ptr<blocks::LinearSolver<double>> (*make_in_double)(const blocks::SystemShape&);

  [[nodiscard]] bool needs_double() const { return statement.options.tolerance < 1e-5; }
};

/// A Definition with its derivatives and its levels' tables.
class Derived {
 public:
  virtual ~Derived() = default;
  [[nodiscard]] virtual std::vector<Output> outputs() const = 0;
  [[nodiscard]] virtual Footprint footprint(int level, int lanes) const = 0;
  virtual void prepare(int level) const = 0;
  /// It refers to this object.
  [[nodiscard]] virtual std::unique_ptr<Solving> make(int level, int lanes) const = 0;
};

MLSGD_ENTRY std::shared_ptr<const Derived> derive(Definition definition);

}  // namespace detail::forms

/// Solves a WeakForm on one level. See PDESolver and the abilities beside it.
class FormSolver {
 public:
  FormSolver(std::shared_ptr<const detail::forms::Derived> form, const Placement& placement)
      : form_(std::move(form)), work_(form_->make(placement.level, placement.lanes)) {}

  double solve(const Vector& y, In z) {
    work_->take_input({y.data(), static_cast<std::size_t>(y.size())});
    return solve_again(z);
  }
  double solve(double y, In z) {
    work_->take_input({&y, 1});
    return solve_again(z);
  }
  double solve_again(In z) {
    double loss = 0;
    work_->solve(z, {&loss, 1});
    return loss;
  }
  void gradient(Out g) { write_gradient({}, g); }
  void outputs(Out values) {
    work_->outputs({values.data(), static_cast<std::size_t>(values.size())});
  }
  void output_gradient(In weights, Out g) {
    write_gradient({weights.data(), static_cast<std::size_t>(weights.size())}, g);
  }
  /// The components of all unknowns lie side by side at each node.
  void state(Vector& u) { work_->state(u); }

  void solve_lanes(const Lanes& y, In z, std::span<double> losses) {
    work_->take_input(y);
    work_->solve(z, losses);
  }
  void solve_lanes_again(In z, std::span<double> losses) { work_->solve(z, losses); }
  void gradient_lanes(ScaledLanes& g) { work_->gradient({}, g); }
  void outputs_lanes(std::span<double> values) { work_->outputs(values); }
  void output_gradient_lanes(std::span<const double> weights, ScaledLanes& g) {
    work_->gradient(weights, g);
  }
  void state_lanes(ScaledLanes& u) { work_->state(u); }

 private:
  void write_gradient(std::span<const double> weights, Out g) {
    work_->gradient(weights, gradient_);
    require(g.size() == gradient_.size(), "weak form: the gradient has {} entries, got {}",
            gradient_.size(), g.size());
    detail::dense::copy(g, gradient_);
  }

  std::shared_ptr<const detail::forms::Derived> form_;
  std::unique_ptr<detail::forms::Solving> work_;
  Vector gradient_;
};

}  // namespace mlsgd
