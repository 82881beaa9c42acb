#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/stepping/keeping.hpp>

namespace mlsgd {

namespace detail::stepping {

/// A SteppedSolver's work, in any number of lanes.
class Solving {
 public:
  virtual ~Solving() = default;
  virtual void take_input(const Lanes& y) = 0;
  virtual void take_input(std::span<const double> y) = 0;
  virtual void solve(In z, std::span<double> losses) = 0;
  virtual void outputs(std::span<double> values) = 0;
  virtual void slopes(In direction, std::span<double> values) = 0;
  /// Of the loss or, with weights, of the outputs.
  virtual void gradient(std::span<const double> weights, ScaledLanes& g) = 0;
  virtual void gradient(std::span<const double> weights, Vector& g) = 0;
  virtual void state(ScaledLanes& u) = 0;
  virtual void state(Vector& u) = 0;
};

/// An equation on all levels. What it makes refers to it.
class SteppedEquation {
 public:
  SteppedEquation(std::string called, const Timeline& timeline)
      : name(std::move(called)), time(validated(timeline)) {}
  virtual ~SteppedEquation() = default;

  std::string name;  ///< For messages.
  Timeline time;

  [[nodiscard]] virtual Outline outline(int level) const = 0;
  /// Throws unless a sampler may give so many numbers.
  virtual void check_input(int level, Index given) const = 0;
  [[nodiscard]] virtual std::unique_ptr<Stages<simd::Floats>> in_lanes(int level) const = 0;
  /// The input only counts where it changes the shape.
  [[nodiscard]] virtual std::unique_ptr<Stages<double>> in_double(
      int level, std::span<const double> input) const = 0;

  [[nodiscard]] virtual Footprint footprint(int level, int lanes) const = 0;
  virtual void prepare(int level) const = 0;
  [[nodiscard]] virtual std::unique_ptr<Solving> make(int level, int lanes) const = 0;

  /// With an entry for each period.
  [[nodiscard]] std::vector<Output> outputs() const {
    std::vector<Output> all = outline(0).outputs;
    for (Output& output : all) output.entries *= time.count();
    return all;
  }
};

}  // namespace detail::stepping

/// Solves a steady or a transient equation on one level. See PDESolver and the abilities beside it.
class SteppedSolver {
 public:
  SteppedSolver(std::shared_ptr<const detail::stepping::SteppedEquation> equation,
                const Placement& placement)
      : equation_(std::move(equation)), work_(equation_->make(placement.level, placement.lanes)) {}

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

  /// The components of all unknowns lie side by side at each node. In time, see Timeline::shown.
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

 protected:
  [[nodiscard]] detail::stepping::Solving& work() { return *work_; }

 private:
  void write_gradient(std::span<const double> weights, Out g) {
    work_->gradient(weights, gradient_);
    require(g.size() == gradient_.size(), "{}: the gradient has {} entries, got {}",
            equation_->name, gradient_.size(), g.size());
    detail::dense::copy(g, gradient_);
  }

  std::shared_ptr<const detail::stepping::SteppedEquation> equation_;
  std::unique_ptr<detail::stepping::Solving> work_;
  Vector gradient_;
};

}  // namespace mlsgd
