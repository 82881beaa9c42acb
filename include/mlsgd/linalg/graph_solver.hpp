#pragma once

#include <mlsgd/linalg/graph_multigrid.hpp>
#include <mlsgd/linalg/solver_options.hpp>

namespace mlsgd::detail::unstructured {

enum class Start : std::uint8_t { zero, given };

/// Conjugate gradients in float for a Laplacian A, preconditioned by a V-cycle B.
///
/// The residual r is computed afresh from x in every step, which moves no more memory than the
/// recursion would. A solve ends at r · B r ≤ tolerance² x · A x. A lane that has converged, or
/// that it gives up on as beyond float, is frozen, so its mates never change it. Only
/// `max_iterations` makes it throw SolveFailed.
template <LaneValue V>
class GraphSolver {
 public:
  GraphSolver(const GraphStage& stage, std::span<const std::vector<float>> shifts,
              int max_iterations)
      : cycle_(stage, shifts),
        max_iterations_(max_iterations),
        nodes_(stage.graph->nodes()),
        load_(nodes_),
        direction_(nodes_),
        settled_(nodes_),
        load_tail_(nodes_) {}

  [[nodiscard]] V* weights() { return cycle_.weights(); }
  void set_up(V shift_scale) { cycle_.set_up(shift_scale); }

  /// b. A solve may overwrite it.
  [[nodiscard]] V* load() { return load_.data(); }
  /// b - A x after a solve. At a fixed node it is the flux that holds the value there.
  [[nodiscard]] const V* residual() { return cycle_.residual(); }
  /// An array over the nodes that is free between solves.
  [[nodiscard]] V* spare() { return direction_.data(); }
  [[nodiscard]] int iterations(int lane) const { return iterations_[lane]; }
  [[nodiscard]] bool gave_up(int lane) const { return given_up_[lane]; }

  /// x keeps its first values at the fixed nodes, and in lanes whose tolerance is infinite.
  void solve(V* x, Start start, const PerLane<V>& tolerances) {
    x_ = x;
    tolerances_ = tolerances;
    iterations_ = {};
    refining_ = given_up_ = {};
    advance(start == Start::zero ? Move::to_zero : Move::none, V{});
    // A solution that is constant has no energy, so the first residual gives a floor.
    for (int lane = 0; lane < lanes; ++lane) least_energy_[lane] = 1e-4 * error_[lane];
    iterate();
    for (int lane = 0; lane < lanes; ++lane) refining_[lane] = misses(lane);
    if (any(refining_)) refine();
  }

 private:
  static constexpr int lanes = lanes_of<V>;
  using Flags = std::array<bool, lanes>;
  enum class Move : std::uint8_t { to_zero, none, along };

  static bool any(const Flags& flags) {
    return std::find(flags.begin(), flags.end(), true) != flags.end();
  }

  /// Goes on in each lane until it meets the tolerance, or until rounding x to float shows in r.
  void iterate() {
    Flags active{};
    active.fill(true);
    PerLane<V> before{};
    for (bool first = true;; first = false) {
      for (int lane = 0; lane < lanes; ++lane) {
        active[lane] =
            active[lane] && misses(lane) && (first || error_[lane] > 10 * rounding_[lane]);
        if (active[lane] && iterations_[lane] >= max_iterations_) fail_in(lane);
        if (active[lane] && iterations_[lane] >= most_iterations_in_float)
          given_up_[lane] = !(active[lane] = false);
        iterations_[lane] += active[lane];
      }
      if (!any(active)) return;
      const auto ratio = [&](const PerLane<V>& above, const PerLane<V>& below) {
        return from_lanes<V>([&](int lane) {
          return active[lane] && below[lane] != 0 ? above[lane] / below[lane] : 0;
        });
      };
      const auto [slope, curvature] = turn(first, ratio(error_, before));
      before = error_;
      advance(Move::along, ratio(slope, curvature));
    }
  }

  /// p = B r + beta p. Returns p · r and p · A p.
  MLSGD_GRAPH_KERNEL std::array<PerLane<V>, 2> turn(bool first, V beta) {
    const Laplacian<V> a = cycle_.laplacian();
    const V* const r = cycle_.residual();
    V* const p = direction_.data();
    NodeSum<V> slope, curvature;
    const auto take = [&](Index i, V z) {
      fetch<-nodes_ahead>(p + i);
      p[i] = first ? z : z + beta * p[i];
      slope.add(i, p[i] * r[i]);
    };
    cycle_.ascend(take, [&](Index i) {
      const V own = p[i];
      V sum = a.shift(i) * own * own;
      a.for_row(i, [&](Index j, V weight) { sum += weight * (own - p[j]) * (own - p[j]); });
      curvature.add(i, sum);
    });
    return {slope.total(), curvature.total()};
  }

  /// Moves x, and finds r and the figures that judge it.
  MLSGD_GRAPH_KERNEL void advance(Move move, V step) {
    const Laplacian<V> a = cycle_.laplacian();
    const V* const b = load();
    const V* const p = direction_.data();
    V* const r = cycle_.residual();
    V* const x = x_;
    NodeSum<V> energy;
    V size{};
    error_ = cycle_.descend([&](Index i) {
      fetch<nodes_ahead>(x + i), fetch<nodes_ahead>(b + i), fetch<nodes_ahead>(r + i);
      if (move == Move::to_zero) {
        x[i] = V{};
        r[i] = b[i];
        return;
      }
      if (move == Move::along) {
        fetch<nodes_ahead>(p + i);
        x[i] += step * p[i];
      }
      const V own = x[i];
      V outflow = a.shift(i) * own;
      V work = outflow * own;
      V conductance{};
      a.template for_row<edges_ahead>(i, [&](Index j, V weight) {
        const V drop = own - x[j];
        const V flux = weight * drop;
        outflow += flux;
        work += flux * drop;
        conductance += weight;
        r[j] += flux;
      });
      r[i] = b[i] - outflow;
      energy.add(i, work);
      size += conductance * own * own;
    });
    const PerLane<V> total = energy.total();
    for (int lane = 0; lane < lanes; ++lane) {
      // The expected energy of errors of half a unit in the last place.
      rounding_[lane] = 1.5e-15 * lane_of(size, lane);
      if (!refining_[lane]) energy_[lane] = total[lane];
    }
  }

  /// At a high contrast, or close to a singular problem, no x in float has a small residual. Then x
  /// is set aside, A x is taken from b in twice the precision, and the rest is solved for.
  void refine() {
    constexpr int most_rounds = 10;
    std::fill_n(settled_.data(), nodes_, V{});
    std::fill_n(load_tail_.data(), nodes_, V{});
    Flags open = refining_;
    for (int round = 0; any(open); ++round) {
      set_aside(from_lanes<V>([&](int lane) { return open[lane] ? 1 : 0; }));
      advance(Move::none, V{});
      for (int lane = 0; lane < lanes; ++lane) {
        given_up_[lane] = given_up_[lane] || (misses(lane) && round == most_rounds);
        open[lane] = misses(lane);
      }
      iterate();
    }
    for (Index i = 0; i < nodes_; ++i) x_[i] += settled_[i];
  }

  /// `chosen` is 1 in the lanes to do it for, and else 0.
  void set_aside(V chosen) {
    const Laplacian<V> a = cycle_.laplacian();
    V* const b = load();
    const auto add = [&](Index i, V term) {  // Knuth's two-sum.
      const V sum = b[i] + term;
      const V taken = sum - b[i];
      load_tail_[i] += (b[i] - (sum - taken)) + (term - taken);
      b[i] = sum;
    };
    for (Index i = 0; i < nodes_; ++i) {
      add(i, rounded(-chosen * a.shift(i) * x_[i]));
      a.for_row(i, [&](Index j, V weight) {
        const V flux = rounded(chosen * weight * (x_[i] - x_[j]));
        add(i, -flux);
        add(j, flux);
      });
    }
    for (Index i = 0; i < nodes_; ++i) {
      const V tail = chosen * load_tail_[i];
      load_tail_[i] -= tail;
      add(i, tail);
      settled_[i] += chosen * x_[i];
      x_[i] -= chosen * x_[i];
    }
  }

  /// Keeps the compiler from fusing a product into the sums that use it.
  static V rounded(V product) {
    const volatile V stored = product;
    return stored;
  }

  [[nodiscard]] double scale(int lane) const {
    return std::max(energy_[lane], least_energy_[lane]);
  }

  bool misses(int lane) {
    if (!(error_[lane] >= 0 && std::isfinite(error_[lane] + energy_[lane]))) given_up_[lane] = true;
    // A cycle that converges slowly also underrates the error, by about its condition number.
    constexpr double usual_iterations = 8;
    const double caution = std::max(1.0, std::pow(iterations_[lane] / usual_iterations, 2));
    return !given_up_[lane] &&
           caution * error_[lane] > tolerances_[lane] * tolerances_[lane] * scale(lane);
  }

  [[noreturn]] void fail_in(int lane) const {
    throw SolveFailed(
        fmt::format(
            "the solver stopped after {} iterations at a relative error of {:.2g}, above its "
            "tolerance of {:g}",
            iterations_[lane], std::sqrt(error_[lane] / scale(lane)), tolerances_[lane]),
        lane);
  }

  GraphMultigrid<V> cycle_;
  int max_iterations_;
  Index nodes_;
  V* x_ = nullptr;
  Buffer<V> load_;
  Buffer<V> direction_;
  Buffer<V> settled_;
  Buffer<V> load_tail_;
  PerLane<V> tolerances_{};
  PerLane<V> error_{};     ///< r · B r
  PerLane<V> energy_{};    ///< x · A x
  PerLane<V> rounding_{};  ///< What storing x in float adds to `error_`.
  PerLane<V> least_energy_{};
  Flags refining_{};
  Flags given_up_{};
  std::array<int, lanes> iterations_{};
};

}  // namespace mlsgd::detail::unstructured
