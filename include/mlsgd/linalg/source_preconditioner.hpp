#pragma once

#include <functional>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/linalg/linear_solver.hpp>
#include <numbers>
#include <span>

namespace mlsgd::detail {

/// (damping + H / ‖H‖)⁻¹ for a control that is a source everywhere, within a factor of about 2.
///
/// The model of the Hessian is H = (L L*)⁻¹, where L = D⁻¹ A is a typical operator over the lumped
/// mass. With s = σ_min(L) / √damping and T = (L + s)⁻¹ L, the inverse is close to T T* / damping:
/// two solves. This is the matching of Pearson and Wathen (2012).
class SourcePreconditioner {
 public:
  /// Where an entry of the control acts.
  struct Place {
    Index value, shift;  ///< In the solver's vectors, and among its shifts.
    bool is_free;
  };

  struct Model {
    /// With A filled in, but not set up.
    std::function<std::unique_ptr<LinearSolver<double>>()> make_solver;
    Index size = 0;  ///< Of its vectors.
    std::vector<Place> places;
    std::span<const double> mass;  ///< At each of them.
    int dimension = 0;
  };

  explicit SourcePreconditioner(Model model) : model_(std::move(model)) {
    constexpr int steps = 4;
    constexpr double roughly = 1e-2;
    // Inverse iteration with L* L. It starts close, since the lowest mode has one sign.
    const auto solver = shifted(0);
    Vector mode = dense::filled(model_.size, 1);
    for (int step = 0; step < steps && std::isfinite(lowest_); ++step) {
      std::fill_n(solver->load(), model_.size, 0.0);
      for_each_free([&](Index i, double mass) { solver->load()[i] = mass * mode[i]; });
      const Vector load = dense::copy_of({solver->load(), model_.size});
      solver->transpose(step % 2 == 0);
      const bool failed = solver->solve(mode.data(), Start::zero, {roughly});
      double square = 0;
      for_each_free([&](Index i, double mass) { square += mass * mode[i] * mode[i]; });
      lowest_ = failed ? NAN : std::copysign(1 / std::sqrt(square), dense::dot(load, mode));
      dense::scale(mode, 1 / std::sqrt(square), mode);
    }
    for (const double mass : model_.mass) measure_ += mass;
  }

  /// In place, for each period by itself. False if no node is free, or if a solve fails.
  bool apply(double damping, Vector& g) const {
    constexpr double tolerance = 1e-5;
    if (!std::isnormal(lowest_)) return false;
    const double s = lowest_ / std::sqrt(damping);
    const auto solver = shifted(s);
    const Index count = std::ssize(model_.places);
    Vector v(model_.size);
    for (Index pass = 0; pass < 2 * (g.size() / count); ++pass) {
      double* const own = g.data() + pass / 2 * count;
      v.setZero();
      for (Index k = 0; k < count; ++k)
        v[model_.places[k].value] = model_.places[k].is_free ? own[k] : 0;
      solver->transpose(pass % 2 == 0);
      solver->multiply(v.data(), solver->load());
      for_each_free([&](Index i, double mass) { solver->load()[i] -= s * mass * v[i]; });
      if (solver->solve(v.data(), Start::zero, {tolerance})) return false;
      for (Index k = 0; k < count; ++k)
        own[k] =
            model_.places[k].is_free ? v[model_.places[k].value] : on_boundary(k, damping) * own[k];
    }
    dense::scale(g, 1 / damping, g);
    return dense::all_finite(g);
  }

 private:
  template <std::invocable<Index, double> Visit>
  void for_each_free(const Visit& visit) const {
    for (std::size_t k = 0; k < model_.places.size(); ++k) {
      if (model_.places[k].is_free) visit(model_.places[k].value, model_.mass[k]);
    }
  }

  /// For A + s D.
  [[nodiscard]] std::unique_ptr<LinearSolver<double>> shifted(double s) const {
    auto solver = model_.make_solver();
    double* const shifts = solver->shifts();
    for (std::size_t k = 0; k < model_.places.size(); ++k)
      shifts[model_.places[k].shift] += s * model_.mass[k];
    solver->set_up();
    return solver;
  }

  /// At a fixed node the control acts only through the mass matrix, like a boundary value of
  /// h² z / 6. That gives H a diagonal block of about (h k)³ / 12, for the lowest wave number k.
  [[nodiscard]] double on_boundary(Index entry, double damping) const {
    const double phase = std::numbers::pi * std::sqrt(model_.dimension) *
                         std::pow(2 * model_.mass[entry] / measure_, 1.0 / model_.dimension);
    return std::sqrt(damping / (damping + std::min(phase * phase * phase / 12, 1.0)));
  }

  Model model_;
  double lowest_ = 0;  ///< σ_min(L), with the sign of A.
  double measure_ = 0;
};

}  // namespace mlsgd::detail
