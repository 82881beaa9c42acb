#pragma once

#include <mlsgd/linalg/graph_multigrid.hpp>
#include <mlsgd/linalg/solver_options.hpp>

namespace mlsgd::detail::unstructured {

/// Conjugate gradients in float for a Laplacian A, preconditioned by a V-cycle B.
///
/// A solve ends when the residual r, computed afresh from x, has r · B r ≤ tolerance² x · A x, or
/// it throws SolveFailed. A lane that has converged is frozen, so its mates never change it.
template <LaneValue V>
class GraphSolver {
 public:
  GraphSolver(const GraphStage& stage, std::span<const std::vector<float>> shifts,
              const SolverOptions& options)
      : cycle_(stage, shifts),
        options_(options),
        nodes_(stage.graph->nodes()),
        load_(nodes_),
        solution_(nodes_),
        direction_(nodes_),
        settled_(nodes_) {}

  [[nodiscard]] V* weights() { return cycle_.weights(); }
  void set_up(V shift_scale) { cycle_.set_up(shift_scale); }

  /// b. A solve may overwrite it.
  [[nodiscard]] V* load() { return load_.data(); }
  [[nodiscard]] V* solution() { return solution_.data(); }
  /// b - A x after a solve. At a fixed node it is the flux that holds the value there.
  [[nodiscard]] const V* residual() { return cycle_.residual(); }
  /// Two arrays over the nodes that are free between solves.
  [[nodiscard]] std::array<V*, 2> spare() { return {cycle_.scratch(), direction_.data()}; }
  /// Those of the last solve's slowest lane.
  [[nodiscard]] int iterations() const {
    return *std::max_element(iterations_.begin(), iterations_.end());
  }

  /// Solves with zero at the fixed nodes.
  void solve_from_zero() {
    std::fill_n(solution(), nodes_, V{});
    energy_ = {};
    error_ = cycle_.descend([r = cycle_.residual(), b = load()](Id i) { return r[i] = b[i]; });
    converge();
  }

  /// Solves from what `solution` holds, and keeps its values at the fixed nodes.
  void solve() {
    energy_ = recompute_residual();
    converge();
  }

 private:
  static constexpr int lanes = lanes_of<V>;
  static constexpr int most_restarts = 8;

  /// Also sets `error_`. Returns x · A x.
  PerLane<V> recompute_residual() {
    const PerLane<V> energy = cycle_.laplacian().apply(solution(), cycle_.scratch());
    error_ = cycle_.descend([r = cycle_.residual(), b = load(), product = cycle_.scratch()](Id i) {
      return r[i] = b[i] - product[i];
    });
    return energy;
  }

  /// Where rounding x to float is what spoils the residual, as at a high contrast, x is set aside
  /// and only its correction is solved for.
  void converge() {
    for (int lane = 0; lane < lanes; ++lane) least_energy_[lane] = 1e-4 * error_[lane];
    iterations_ = {};
    V* const x = solution();
    V* const settled = settled_.data();
    int restarts = 0;
    for (; mark_active(); ++restarts) {
      if (restarts > 0) {
        for (Id i = 0; i < nodes_; ++i) settled[i] = restarts > 1 ? settled[i] + x[i] : x[i];
        std::fill_n(x, nodes_, V{});
        std::copy_n(residual(), nodes_, load());
      }
      for (int lane = 0; lane < lanes; ++lane) {
        if (active_[lane] && restarts > most_restarts) give_up(lane, "stalled");
      }
      iterate(restarts == 0);
      const PerLane<V> energy = recompute_residual();
      if (restarts == 0) energy_ = energy;
    }
    for (Id i = 0; i < nodes_ && restarts > 1; ++i) x[i] += settled[i];
  }

  void iterate(bool track_energy) {
    V* const x = solution();
    V* const p = direction_.data();
    V* const q = cycle_.scratch();
    V* const r = cycle_.residual();
    const V* const z = cycle_.correction();
    const Laplacian<V> a = cycle_.laplacian();
    PerLane<V> before{};
    for (bool first = true; first || keep_active(); first = false) {
      cycle_.ascend();
      if (first) std::fill_n(p, nodes_, V{});
      const V beta = ratio(error_, before);
      const PerLane<V> curvature = a.apply(p, q, [=](Id i) { return p[i] = z[i] + beta * p[i]; });
      const V alpha = ratio(error_, curvature);
      before = error_;
      V overlap{};
      error_ = cycle_.descend([=, &overlap](Id i) {
        overlap += x[i] * q[i];
        x[i] += alpha * p[i];
        return r[i] -= alpha * q[i];
      });
      for (int lane = 0; lane < lanes; ++lane) {
        iterations_[lane] += active_[lane];
        const double step = lane_of(alpha, lane);
        if (track_energy)
          energy_[lane] += step * (2 * lane_of(overlap, lane) + step * curvature[lane]);
      }
    }
  }

  /// Zero in frozen lanes.
  [[nodiscard]] V ratio(const PerLane<V>& above, const PerLane<V>& below) const {
    return from_lanes<V>([&](int lane) {
      return active_[lane] && below[lane] != 0 ? above[lane] / below[lane] : 0;
    });
  }

  /// A solution that is constant has no energy, so the first residual gives a floor.
  [[nodiscard]] double scale(int lane) const {
    return std::max(energy_[lane], least_energy_[lane]);
  }

  [[nodiscard]] bool misses(int lane, double share) const {
    if (!(error_[lane] >= 0 && std::isfinite(error_[lane] + energy_[lane]))) {
      throw SolveFailed(
          "the solver met a NaN or an overflow: the coefficient's range is too wide for single "
          "precision, or an input is not finite",
          lane);
    }
    return error_[lane] > share * options_.tolerance * options_.tolerance * scale(lane);
  }

  bool mark_active() {
    for (int lane = 0; lane < lanes; ++lane) active_[lane] = misses(lane, 1);
    return std::find(active_.begin(), active_.end(), true) != active_.end();
  }

  /// Aims a little below the tolerance, which leaves room for the residual's drift.
  bool keep_active() {
    for (int lane = 0; lane < lanes; ++lane) {
      active_[lane] = active_[lane] && misses(lane, 0.8);
      if (active_[lane] && iterations_[lane] >= options_.max_iterations) give_up(lane, "stopped");
    }
    return std::find(active_.begin(), active_.end(), true) != active_.end();
  }

  [[noreturn]] void give_up(int lane, const char* how) const {
    throw SolveFailed(
        fmt::format("the solver {} after {} iterations at a relative error of {:.2g}, above its "
                    "tolerance of {:g}",
                    how, iterations_[lane], std::sqrt(error_[lane] / scale(lane)),
                    options_.tolerance),
        lane);
  }

  GraphMultigrid<V> cycle_;
  SolverOptions options_;
  Id nodes_;
  Buffer<V> load_;
  Buffer<V> solution_;
  Buffer<V> direction_;
  Buffer<V> settled_;
  PerLane<V> error_{};   ///< r · B r
  PerLane<V> energy_{};  ///< x · A x
  PerLane<V> least_energy_{};
  std::array<bool, lanes> active_{};
  std::array<int, lanes> iterations_{};
};

}  // namespace mlsgd::detail::unstructured
