#pragma once

#include <Eigen/SparseCholesky>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/linalg/elimination.hpp>
#include <mlsgd/linalg/solver_options.hpp>
#include <optional>

namespace mlsgd::detail::unstructured {

/// Solves (A x)_i = shift_i x_i + Σ_j weight_ij (x_i - x_j) = b_i in double, for what float cannot
/// resolve: by conjugate gradients with an ApproximateFactor and, where those fail, with an exact
/// one.
///
/// No estimate is trusted. A solve ends only when solving again, for the recomputed residual, moves
/// x by less than the tolerance both in energy and at every node.
class PreciseSolver {
 public:
  /// The graph must outlive this.
  PreciseSolver(const EdgeGraph& graph, std::vector<double> weights, std::vector<double> shifts,
                std::vector<std::uint8_t> free, const SolverOptions& options)
      : graph_(graph),
        weights_(std::move(weights)),
        shifts_(std::move(shifts)),
        free_(std::move(free)),
        options_(options) {}

  /// Skips the approximate factor, which leaves out negative weights.
  void go_direct() { stage_ = Stage::direct; }

  [[nodiscard]] int iterations() const { return iterations_; }

  /// The differences come first, so that rounding is relative to the fluxes.
  [[nodiscard]] Vector times(const Vector& x) const {
    Vector product(x.size());
    for (Id i = 0; i < graph_.nodes(); ++i) product[i] = shifts_[i] * x[i];
    graph_.for_each_edge([&](Id e, Id i, Id j) {
      const double flux = weights_[e] * (x[i] - x[j]);
      product[i] += flux;
      product[j] -= flux;
    });
    return product;
  }

  /// x keeps its values at the fixed nodes. Throws SolveFailed.
  Vector solve(const Vector& b, const Vector& fixed_values) {
    while (true) {
      Vector x = fixed_values;
      if (prepare() && refine(b, x)) return x;
      require<SolveFailed>(stage_ != Stage::direct,
                           "the linear system is too close to singular for a tolerance of {:g}, "
                           "even in double precision and with a direct solve",
                           options_.tolerance);
      go_direct();
    }
  }

 private:
  enum class Stage : std::uint8_t { approximate, direct };
  using Matrix = Eigen::SparseMatrix<double>;

  /// A fixed node is left alone with a shift of 1.
  bool prepare() {
    if (stage_ == Stage::direct ? exact_.has_value() : approximate_.has_value()) return true;
    std::vector<double> inner = weights_, grounded = shifts_;
    graph_.for_each_edge([&](Id e, Id i, Id j) {
      if (free_[i] != 0 && free_[j] != 0) return;
      const double weight = std::exchange(inner[e], 0);
      grounded[free_[i] != 0 ? i : j] += stage_ == Stage::direct ? weight : std::max(weight, 0.0);
    });
    for (Id i = 0; i < graph_.nodes(); ++i) grounded[i] = free_[i] != 0 ? grounded[i] : 1;
    if (stage_ == Stage::approximate) {
      approximate_.emplace(graph_, inner, std::move(grounded));
      return true;
    }
    approximate_.reset();
    graph_.for_each_edge(
        [&](Id e, Id i, Id j) { grounded[i] += inner[e], grounded[j] += inner[e]; });
    Matrix upper(graph_.nodes(), graph_.nodes());
    upper.reserve(Index{graph_.nodes()} + graph_.edges());
    for (Id i = 0; i < graph_.nodes(); ++i) {
      upper.startVec(i);
      for (Id e = graph_.start[i]; e < graph_.start[i + 1]; ++e) {
        if (inner[e] != 0) upper.insertBack(graph_.lower[e], i) = -inner[e];
      }
      upper.insertBack(i, i) = grounded[i];
    }
    upper.finalize();
    return exact_.emplace(upper).info() == Eigen::Success;
  }

  [[nodiscard]] Vector on_free_nodes(Vector v) const {
    for (Id i = 0; i < graph_.nodes(); ++i) v[i] = free_[i] != 0 ? v[i] : 0;
    return v;
  }

  [[nodiscard]] Vector preconditioned(Vector r) const {
    if (stage_ == Stage::direct) return exact_->solve(r);
    approximate_->solve(r.data());
    return r;
  }

  [[nodiscard]] double energy(const Vector& x) const {
    double sum = 0;
    for (Id i = 0; i < graph_.nodes(); ++i) sum += shifts_[i] * x[i] * x[i];
    graph_.for_each_edge(
        [&](Id e, Id i, Id j) { sum += weights_[e] * (x[i] - x[j]) * (x[i] - x[j]); });
    return sum;
  }

  bool refine(const Vector& b, Vector& x) {
    constexpr int most_rounds = 6;
    constexpr double check_by = 1e-2;
    constexpr double rounding = 1e-13;
    const double tolerance = options_.tolerance;
    iterations_ = 0;
    double load = 0;
    for (int round = 0; round < most_rounds; ++round) {
      const Vector r = on_free_nodes(dense::plus(b, -1, times(x)));
      if (round == 0) load = dense::dot(r, r);
      const bool by_residual = options_.criterion == Criterion::residual;
      if (by_residual && dense::dot(r, r) <= tolerance * tolerance * load) return true;
      const std::optional<Vector> change = iterate(
          r, round == 0 || by_residual ? std::max(check_by * tolerance, rounding) : check_by);
      if (!change) return false;
      dense::add(x, 1, *change);
      const double moved = dense::largest_magnitude(*change), size = dense::largest_magnitude(x);
      // What only mends the rounding of x can have any energy.
      if (!by_residual &&
          (moved <= rounding * size ||
           (moved <= tolerance * size && energy(*change) <= tolerance * tolerance * energy(x))))
        return true;
    }
    return false;
  }

  /// Until the preconditioned residual, which is about the error, has fallen by `goal` both in
  /// energy and at every node. The energy alone is blind to what lies behind a barrier.
  std::optional<Vector> iterate(Vector r, double goal) {
    constexpr int patience = 300;
    Vector x = dense::filled(r.size(), 0), p = x;
    double first = 0, before = 1;
    for (int step = 0; step <= std::min(patience, options_.max_iterations); ++step, ++iterations_) {
      const Vector z = preconditioned(r);
      const double error = dense::dot(r, z);
      if (step == 0) first = error;
      if (!dense::all_finite(z) || error < 0) return {};
      if (error <= goal * goal * first &&
          dense::largest_magnitude(z) <= goal * dense::largest_magnitude(x))
        return x;
      dense::combine(p, 1, z, step == 0 ? 0 : error / before, p);
      before = error;
      const double length = error / energy(p);
      dense::add(x, length, p);
      dense::add(r, -length, on_free_nodes(times(p)));
    }
    return {};
  }

  const EdgeGraph& graph_;
  std::vector<double> weights_;
  std::vector<double> shifts_;
  std::vector<std::uint8_t> free_;
  SolverOptions options_;
  Stage stage_ = Stage::approximate;
  std::optional<ApproximateFactor> approximate_;
  std::optional<Eigen::SimplicialLDLT<Matrix, Eigen::Upper>> exact_;
  int iterations_ = 0;
};

}  // namespace mlsgd::detail::unstructured
