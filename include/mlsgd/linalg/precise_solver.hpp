#pragma once

#include <Eigen/SparseCholesky>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/linalg/elimination.hpp>
#include <mlsgd/linalg/laplacian_solver.hpp>
#include <mlsgd/linalg/solver_options.hpp>
#include <mlsgd/parallel/spare_memory.hpp>
#include <optional>

namespace mlsgd::detail::unstructured {

/// The back end for what float cannot resolve: conjugate gradients in double with an
/// ApproximateFactor and, where those fail, with an exact one.
///
/// No estimate is trusted. A solve ends only when solving again, for the recomputed residual, moves
/// x by less than the tolerance both in energy and at every node.
class PreciseSolver final : public LaplacianSolver<double> {
 public:
  /// It refers to the shape.
  PreciseSolver(const LaplacianShape& shape, const SolverOptions& options, SpareMemory* spare)
      : LaplacianSolver(*shape.graph, true),
        spare_(spare),
        free_(shape.free),
        options_(options),
        weights_(graph_.edges()),
        shifts_(graph_.nodes()),
        load_(graph_.nodes()),
        // The approximate factor leaves out negative weights.
        first_stage_(shape.obtuseness > most_obtuseness ? Stage::direct : Stage::approximate) {}

  [[nodiscard]] double* weights() override { return weights_.data(); }
  [[nodiscard]] double* shifts() override { return shifts_.data(); }
  [[nodiscard]] double* load() override { return load_.data(); }
  [[nodiscard]] int iterations(int /*lane*/) const override { return iterations_; }
  [[nodiscard]] Accuracy accuracy() const override { return Accuracy::precise; }

  void set_up() override {
    stage_ = first_stage_;
    approximate_.reset();
    exact_.reset();
    kept_.reset();
  }

  /// It keeps to its own tolerance, and throws SolveFailed.
  bool solve(double* x, Start start, const detail::PerLane& /*tolerances*/) override {
    const Index nodes = graph_.nodes();
    const Vector given =
        start == Start::given ? dense::copy_of({x, nodes}) : dense::filled(nodes, 0);
    require<SolveFailed>(dense::all_finite(load_) && dense::all_finite(given),
                         "the equation's data or its state are not finite");
    // In units in which the data are about 1, so that their squares are numbers.
    const double size =
        std::max({dense::largest_magnitude(load_), dense::largest_magnitude(given), 1e-290});
    const Vector b = dense::scaled(1 / size, load_);
    for (;; stage_ = Stage::direct) {
      Vector found = dense::scaled(1 / size, given);
      if (prepare() && refine(b, found)) {
        for (Index i = 0; i < nodes; ++i) x[i] = free_[i] != 0 ? size * found[i] : given[i];
        return false;
      }
      require<SolveFailed>(stage_ != Stage::direct,
                           "the linear system is too close to singular for a tolerance of {:g}, "
                           "even in double precision and with a direct solve",
                           options_.tolerance);
    }
  }

 private:
  enum class Stage : std::uint8_t { approximate, direct };
  using Matrix = Eigen::SparseMatrix<double>;

  struct ExactFactor : Eigen::SimplicialLDLT<Matrix, Eigen::Upper> {
    /// Once the pattern is analysed, which leaves its memory untouched.
    [[nodiscard]] double bytes() const { return 12 * static_cast<double>(m_matrix.nonZeros()); }
  };
  static constexpr double most_obtuseness = 10;

  [[nodiscard]] Vector times(const Vector& x) {
    Vector product(x.size());
    multiply(x.data(), product.data());
    return product;
  }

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
    exact_.emplace().analyzePattern(upper);
    kept_ = keep_in(spare_, exact_->bytes());
    exact_->factorize(upper);
    return exact_->info() == Eigen::Success;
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

  SpareMemory* spare_;
  SpareMemory::Lease kept_;
  const FreeNodes& free_;
  SolverOptions options_;
  std::vector<double> weights_, shifts_;
  Vector load_;
  Stage first_stage_, stage_ = first_stage_;
  std::optional<ApproximateFactor> approximate_;
  std::optional<ExactFactor> exact_;
  int iterations_ = 0;
};

}  // namespace mlsgd::detail::unstructured
