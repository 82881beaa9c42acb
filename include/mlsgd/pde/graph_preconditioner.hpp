#pragma once

#include <mlsgd/linalg/graph_solver.hpp>
#include <mlsgd/linalg/swept_passes.hpp>
#include <mlsgd/pde/terms/tables.hpp>

namespace mlsgd::detail::diffusion {

/// (damping + H / ‖H‖)⁻¹ for a control that acts everywhere, within a factor of about 2.
///
/// The model of the Hessian is H = L⁻², where L = D⁻¹ A is -Δ plus what holds the state. With
/// s = λ_min(L) / √damping, the inverse is close to [(L + s)⁻¹ L]² / damping: two multigrid solves.
class GraphPreconditioner {
 public:
  /// It refers to both.
  GraphPreconditioner(const LevelTables& tables, const unstructured::GraphStage& stage,
                      int dimension)
      : tables_(tables),
        stage_(stage),
        weights_(tables.stiffness.plain(*stage.graph)),
        dimension_(dimension) {
    // Inverse iteration. It starts close, since the lowest mode has one sign.
    Shifted model(*this, 0);
    Vector mode = Vector::Ones(nodes()), load(nodes());
    for (int step = 0; step < 3; ++step) {
      for (Id i = 0; i < nodes(); ++i) load[i] = mass(i) * mode[i];
      mode = model.solve(load, 1e-2);
      double square = 0;
      for (Id i = 0; i < nodes(); ++i) square += mass(i) * mode[i] * mode[i];
      lowest_ = square > 0 ? load.dot(mode) / square : 0;
      if (lowest_ == 0) return;
      mode /= std::sqrt(square);
    }
  }

  /// In place, for each period by itself. False if no node is free, or if float cannot resolve the
  /// model.
  bool apply(double damping, Vector& g) const {
    if (!(lowest_ > 0)) return false;
    Shifted model(*this, lowest_ / std::sqrt(damping));
    for (Index first = 0; first < g.size(); first += nodes()) {
      Vector v = g.segment(first, nodes()) / damping;
      for (int pass = 0; pass < 2; ++pass) {
        const Vector inside = model.solve(times_operator(v), 1e-5);
        for (Id i = 0; i < nodes(); ++i)
          v[i] = is_free(i) ? inside[i] : on_boundary(i, damping) * v[i];
      }
      g.segment(first, nodes()) = v;
    }
    return g.allFinite();
  }

 private:
  /// Solves with A + s D.
  class Shifted {
   public:
    Shifted(const GraphPreconditioner& owner, double s)
        : solver_(std::make_unique<unstructured::SweptPasses<float>>(owner.stage_, true),
                  SolverOptions{}.max_iterations),
          unit_(owner.tables_.geometry_unit) {
      const auto shift = [&](Id i) { return owner.reaction(i) + s * owner.mass(i); };
      for (Id i = 0; i < owner.nodes(); ++i) unit_ = std::max(unit_, shift(i));
      for (Id i = 0; i < owner.nodes(); ++i)
        solver_.shifts()[i] = static_cast<float>(shift(i) / unit_);
      std::transform(owner.weights_.begin(), owner.weights_.end(), solver_.weights(),
                     [&](float weight) {
                       return static_cast<float>(weight * owner.tables_.geometry_unit / unit_);
                     });
      solver_.set_up();
    }

    Vector solve(const Vector& load, double tolerance) {
      const double size = std::max(load.lpNorm<1>(), 1e-300);
      for (Index i = 0; i < load.size(); ++i)
        solver_.load()[i] = static_cast<float>(load[i] / size);
      Eigen::VectorXf x(load.size());
      solver_.solve(x.data(), unstructured::Start::zero, {tolerance});
      return (solver_.gave_up(0) ? NAN : size / unit_) * x.cast<double>();
    }

   private:
    unstructured::GraphSolver<float> solver_;
    double unit_;
  };

  [[nodiscard]] Id nodes() const { return stage_.graph->nodes(); }
  [[nodiscard]] bool is_free(Id i) const { return stage_.free[i] != 0; }
  [[nodiscard]] double mass(Id i) const { return tables_.metric[i]; }
  [[nodiscard]] double reaction(Id i) const {
    return tables_.usual_hold.empty() ? 0 : tables_.usual_hold[i] * per_conductivity_;
  }

  /// A v on the free nodes alone, in double because v is smooth.
  [[nodiscard]] Vector times_operator(const Vector& v) const {
    Vector product(nodes());
    for (Id i = 0; i < nodes(); ++i) product[i] = is_free(i) ? reaction(i) * v[i] : 0;
    stage_.graph->for_each_edge([&](Id e, Id i, Id j) {
      const double drop = (is_free(i) ? v[i] : 0) - (is_free(j) ? v[j] : 0);
      const double flux = tables_.geometry_unit * weights_[e] * drop;
      if (is_free(i)) product[i] += flux;
      if (is_free(j)) product[j] -= flux;
    });
    return product;
  }

  /// At a fixed node the control acts only through the mass matrix, like a boundary value of
  /// h² z / 6, which gives H a diagonal block of about (h √λ)³ / 12.
  [[nodiscard]] double on_boundary(Id i, double damping) const {
    const double h = std::pow(2 * mass(i), 1.0 / dimension_);
    return std::sqrt(damping / (damping + std::min(std::pow(h * std::sqrt(lowest_), 3) / 12, 1.0)));
  }

  const LevelTables& tables_;
  const unstructured::GraphStage& stage_;
  double per_conductivity_ = std::exp(-tables_.log_unit);
  std::vector<float> weights_;
  int dimension_;
  double lowest_ = 0;  ///< λ_min(L)
};

}  // namespace mlsgd::detail::diffusion
