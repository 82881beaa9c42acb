#pragma once

#include <memory>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/pde/box_sample.hpp>

namespace mlsgd {

/// Solves lognormal diffusion on one level of a box: a PDESolver of nodal y, and a LaneSolver. On a
/// team its methods are collective, and SolveFailed is thrown on all ranks alike.
template <int Dim>
class BoxDiffusionSolver {
 public:
  BoxDiffusionSolver(std::shared_ptr<const detail::boxes::BoxProblem<Dim>> problem,
                     const detail::boxes::BoxTables<Dim>& tables, const SolverOptions& options,
                     Placement placement)
      : problem_(std::move(problem)),
        tables_(&tables),
        options_(options),
        placement_(std::move(placement)) {
    renew();
  }

  BoxDiffusionSolver(BoxDiffusionSolver&&) noexcept;
  BoxDiffusionSolver& operator=(BoxDiffusionSolver&&) noexcept;
  ~BoxDiffusionSolver();

  double solve(In y, In z);

  void solve_lanes(const Lanes& y, In z, std::span<double> losses);

  void gradient(Out g);

  void gradient_lanes(ScaledLanes& g);

  void state(Vector& u);

  void state_lanes(ScaledLanes& u);

  /// Of the last linear solve: the state's after `solve`, and the adjoint's after `gradient`.
  [[nodiscard]] int iterations(int lane = 0) const {
    require_solved();
    detail::require(lane >= 0 && lane < lanes(), "there is no lane {} among {}", lane, lanes());
    return sample_->iterations(lane);
  }

 private:
  using Destination = detail::boxes::Destination;
  enum class Holds : std::uint8_t { nothing, state, adjoint, failure };

  [[nodiscard]] int lanes() const { return placement_.lanes; }

  void renew();

  template <std::floating_point T>
  detail::boxes::PerLane solve_any(const T* y, Index nodes, In z) {
    // NaNs in the padding would outlive the sample that brought them.
    if (holds_ == Holds::failure) renew();
    detail::require_entries(nodes, tables_->grid.own_nodes(), placement_.level);
    detail::require_entries(z.size(), sample_->control_size(), placement_.level);
    holds_ = Holds::failure;
    const detail::boxes::PerLane losses = sample_->solve(y, z.data());
    holds_ = Holds::state;
    return losses;
  }

  void write_gradient(Destination& out) {
    holds_ = Holds::failure;
    sample_->write_gradient(out);
    holds_ = Holds::adjoint;
  }

  void require_solved() const {
    detail::require(holds_ == Holds::state || holds_ == Holds::adjoint,
                    "the solver has no result: a call of solve must succeed first");
  }

  void require_state() const {
    require_solved();
    detail::require(holds_ == Holds::state, "the state must be read before the gradient");
  }

  std::shared_ptr<const detail::boxes::BoxProblem<Dim>> problem_;  ///< Keeps the tables alive.
  const detail::boxes::BoxTables<Dim>* tables_;
  SolverOptions options_;
  Placement placement_;
  std::unique_ptr<detail::boxes::BoxSample<Dim>> sample_;
  Holds holds_ = Holds::nothing;
};

template <int Dim>
double BoxDiffusionSolver<Dim>::solve(In y, In z) {
  return solve_any(y.data(), y.size(), z)[0];
}

template <int Dim>
void BoxDiffusionSolver<Dim>::solve_lanes(const Lanes& y, In z, std::span<double> losses) {
  detail::require(y.lanes() == lanes() && std::ssize(losses) >= lanes(),
                  "the solver works in {} lanes, but y has {} and there is room for {} losses",
                  lanes(), y.lanes(), losses.size());
  std::copy_n(solve_any(y.data(), y.size(), z).begin(), lanes(), losses.begin());
}

template <int Dim>
void BoxDiffusionSolver<Dim>::gradient(Out g) {
  require_solved();
  detail::require_entries(g.size(), sample_->control_size(), placement_.level);
  Destination out{.doubles = g.data(), .lanes = lanes()};
  write_gradient(out);
}

template <int Dim>
void BoxDiffusionSolver<Dim>::gradient_lanes(ScaledLanes& g) {
  require_solved();
  g.values.resize(sample_->control_size(), lanes());
  Destination out{.floats = g.values.data(), .lanes = lanes()};
  write_gradient(out);
  std::copy_n(out.unit.begin(), lanes(), g.unit.begin());
}

template <int Dim>
void BoxDiffusionSolver<Dim>::state(Vector& u) {
  require_state();
  u.resize(tables_->grid.own_nodes());
  Destination out{.doubles = u.data(), .lanes = lanes()};
  sample_->write_state(out);
}

template <int Dim>
void BoxDiffusionSolver<Dim>::state_lanes(ScaledLanes& u) {
  require_state();
  u.values.resize(tables_->grid.own_nodes(), lanes());
  Destination out{.floats = u.values.data(), .lanes = lanes()};
  sample_->write_state(out);
  std::copy_n(out.unit.begin(), lanes(), u.unit.begin());
}

template <int Dim>
void BoxDiffusionSolver<Dim>::renew() {
  sample_.reset();
  sample_ = std::make_unique<detail::boxes::BoxSample<Dim>>(*problem_, *tables_, options_, lanes(),
                                                            placement_.team);
}

template <int Dim>
BoxDiffusionSolver<Dim>::BoxDiffusionSolver(BoxDiffusionSolver&&) noexcept = default;
template <int Dim>
BoxDiffusionSolver<Dim>& BoxDiffusionSolver<Dim>::operator=(BoxDiffusionSolver&&) noexcept =
    default;
template <int Dim>
BoxDiffusionSolver<Dim>::~BoxDiffusionSolver() = default;

#if defined(MLSGD_COMPILED)
extern template class BoxDiffusionSolver<1>;
extern template class BoxDiffusionSolver<2>;
extern template class BoxDiffusionSolver<3>;
#endif

}  // namespace mlsgd
