#pragma once

#include <mlsgd/linalg/convergence.hpp>
#include <mlsgd/linalg/jacobi_cycle.hpp>
#include <mlsgd/linalg/schur_kernels.hpp>

namespace mlsgd::detail::boxes {

/// Cells up to this much longer than wide lose nothing to rounding.
inline constexpr double mild_stretch = 16;

/// Solves A x = b for a GridOperator: conjugate gradients on the Schur complement of the black
/// nodes, preconditioned by a V-cycle. A lane that has converged is frozen.
///
/// Fill in `op()` and call `set_up`; then, any number of times, fill in `rhs()` and call `solve`.
/// Both are collective. Once it has given up on a lane, the object may hold NaNs and must be
/// replaced.
template <int Dim>
class GridSolver {
 public:
  [[gnu::cold]] GridSolver(const Lattice& lattice, bool reactive, const SolverOptions& options)
      : options_(options),
        grid_(lattice, reactive, role_for(options)),
        fields_(lattice, 4),
        r_(fields_[0]),
        p_(fields_[1]),
        q_(fields_[2]),
        low_(fields_[3]),
        sums_(lattice.layers),
        coarse_sums_(grid_.coarser ? grid_.coarser->op.lattice.layers : 0) {
    if (options.smoother == Smoother::jacobi && !grid_.direct) jacobi_.emplace(grid_);
    if (options.criterion == Criterion::residual) {
      precise_fields_ = Fields<double>(lattice, 2);
      precise_ = precise_fields_.pair(0);
    }
  }

  static double bytes(const Lattice& lattice, bool reactive, const SolverOptions& options) {
    const int extra = options.smoother == Smoother::jacobi ? JacobiCycle<Dim>::fields_per_grid : 0;
    return Multigrid<Dim>::bytes(lattice, reactive, extra, role_for(options)) +
           Fields<>::bytes(lattice, 4) +
           Fields<double>::bytes(lattice, options.criterion == Criterion::residual ? 2 : 0) +
           2 * LayerSums::bytes(lattice.layers);
  }

  [[nodiscard]] const GridOperator& op() const { return grid_.op; }
  [[nodiscard]] const Lattice& lattice() const { return grid_.op.lattice; }
  [[nodiscard]] const Pair& rhs() const { return grid_.b; }
  [[nodiscard]] const Pair& solution() const { return grid_.u; }
  /// Only with Criterion::residual.
  [[nodiscard]] const std::array<double*, 2>& precise_solution() const { return precise_; }
  /// The mean magnitude of the solution, roughly.
  [[nodiscard]] const PerLane& typical() const { return typical_; }
  [[nodiscard]] int iterations(int lane) const { return lanes_[lane].iterations(); }

  [[nodiscard]] bool is_direct() const { return grid_.direct.has_value(); }

  void set_up() { grid_.set_up(); }

  /// Whether the last solve found a lane beyond float. Its solution is then of no use.
  [[nodiscard]] bool gave_up(int lane) const { return lanes_[lane].given_up(); }

  /// A lane that needs more than `max_iterations` throws SolveFailed, on all ranks alike.
  void solve(double tolerance) {
    PerLane tolerances{};
    tolerances.fill(tolerance);
    solve(tolerances, tolerance);
  }

  /// `nodal` bounds the mean error at the nodes, where the energy cannot be trusted to.
  void solve(const PerLane& tolerances, double nodal) {
    nodal_tolerances_.fill(std::max(nodal, least_nodal_tolerance));
    const Position& cells = lattice().shape.cells;
    const auto longest = static_cast<double>(std::max({cells[0], cells[1], cells[2]}));
    const double trust = std::clamp(1e-8 * longest, 1e-6, 1e-2);
    // The fluxes that rounding makes cancel only to float's precision. What leaks shifts whatever
    // floats, by about a thousandth of their share of the energy.
    const double most_rounding = std::min(1e3 * options_.tolerance, 30.0);
    const std::span spacing(lattice().shape.spacing.data(), Dim);
    const auto [least, most] = std::minmax_element(spacing.begin(), spacing.end());
    const bool stretched = *most >= mild_stretch * *least;
    for (int lane = 0; lane < lanes(); ++lane) {
      // A tighter tolerance says that the energy flatters the solution.
      const double doubt = std::min(tolerances[lane] / options_.tolerance, 1.0);
      lanes_[lane] = Convergence(options_.criterion, tolerances[lane], trust, doubt * most_rounding,
                                 stretched);
    }
    start_from_zero();
    // A full cycle takes a residual from differences of floats, which stretched cells turn to
    // noise.
    fresh_ = !stretched;
    finish();
  }

  /// Takes the last solve further in the lanes whose tolerance is now smaller. `rhs()` must be as
  /// it was. Only with Criterion::energy.
  void tighten(const PerLane& tolerances) {
    for (int lane = 0; lane < lanes(); ++lane) {
      const double factor = lanes_[lane].tighten(tolerances[lane]);
      nodal_tolerances_[lane] = std::max(nodal_tolerances_[lane] * factor, least_nodal_tolerance);
    }
    finish();
  }

 private:
  using Node = const Star<Dim>&;

  /// A few times the rounding of x.
  static constexpr double least_nodal_tolerance = 3e-7;

  static Role role_for(const SolverOptions& options) {
    const bool precise = options.criterion == Criterion::residual || options.tolerance <= 1e-5;
    return precise && options.smoother == Smoother::red_black ? Role::finest_and_precise
                                                              : Role::finest;
  }

  void finish() {
    while (any_running()) {
      if (grid_.direct) {
        solve_directly();
      } else {
        while (any_running()) iterate();
      }
      if (precise_[red] != nullptr) {
        check_in_double();
      } else {
        check_in_float();
        confirm_at_nodes();
      }
    }
  }

  [[nodiscard]] int lanes() const { return lattice().shape.lanes; }
  [[nodiscard]] auto totals(int count) { return sums_.totals(count, lanes(), lattice().team); }

  [[nodiscard]] bool any_running() {
    // This cycle needs a dozen steps where it works. After many more its estimate is in doubt.
    constexpr int trusted_iterations = 30;
    const int patience = options_.criterion == Criterion::energy && !jacobi_
                             ? trusted_iterations
                             : most_iterations_in_float;
    bool running = false;
    for (int lane = 0; lane < lanes(); ++lane) {
      Convergence& progress = lanes_[lane];
      if (!progress.finite() || progress.beyond_float() ||
          (progress.running() && progress.iterations() > patience))
        progress.give_up();
      if (progress.running() && progress.iterations() >= options_.max_iterations) {
        throw SolveFailed(fmt::format("the linear solver missed its tolerance of {:g} in {} "
                                      "iterations",
                                      options_.tolerance, progress.iterations()),
                          lane);
      }
      running = running || progress.running();
    }
    return running;
  }

  /// Between the steps, q holds D⁻¹ r.
  void start_from_zero() {
    const auto body = [b = rhs(), x = solution(), r = r_, z = q_, precise = precise_[black],
                       red_inverse = op().inverse_diagonal[red]](
                          Node star, Index i, Floats& smoothed, Floats& energy, Floats& residual,
                          Floats& load_size) MLSGD_INLINE_LAMBDA {
      const Floats inverse = load(star.inverse + i);
      const Floats rest = load(b[black] + i) + star.pull(i, x[red]);
      store(r + i, rest);
      store(z + i, inverse * rest);
      store(x[black] + i, Floats{});
      smoothed += inverse * rest * rest;
      energy += load(b[red] + i) * load(x[red] + i);
      if (precise == nullptr) return;
      store(precise + i, simd::Doubles{});
      store(precise + i + width / 2, simd::Doubles{});
      residual += where_free(inverse, rest * rest);
      load_size += where_free(inverse, load(b[black] + i) * load(b[black] + i)) +
                   where_free(load(red_inverse + i), load(b[red] + i) * load(b[red] + i));
    };
    sweep(lattice(),
          {[&](Range layers) { divide<Dim>(op(), red, rhs()[red], solution()[red], layers); },
           {[&](Range layers) {
              for_nodes<Dim>(op(), black, layers, body, sums_[0], sums_[1], sums_[2], sums_[3]);
            },
            solution()[red]}});
    const auto sums = totals(precise_[red] != nullptr ? 4 : 2);
    smoothed_ = sums[0];
    load_ = sums[3];
    typical_.fill(0);
    for (int lane = 0; lane < lanes(); ++lane) {
      lanes_[lane].judge({sums[0][lane], sums[1][lane], 0, sums[2][lane], load_[lane]});
    }
    // Even a solution that is zero on the black nodes needs its other results.
    if (!any_running()) precise_[red] != nullptr ? check_in_double() : check_in_float();
  }

  void check_in_float() {
    const Pair& b = rhs();
    const Pair& x = solution();
    const auto body = [b, x, r = r_, z = q_, low = low_](Node star, Index i, Floats& smoothed,
                                                         Floats& energy, Floats& rounding,
                                                         Floats& size) MLSGD_INLINE_LAMBDA {
      const Floats own = load(x[black] + i);
      const Floats rest = load(b[black] + i) - star.apply(i, own, x[red], low);
      const Floats scaled = load(star.inverse + i) * rest;
      const Floats few_roundings = 0x1p-21F * own;
      store(r + i, rest);
      store(z + i, scaled);
      smoothed += scaled * rest;
      energy += (load(b[black] + i) + rest) * own + load(b[red] + i) * load(x[red] + i);
      rounding += star.diagonal(i) * few_roundings * few_roundings;
      size += simd::magnitude(own) + simd::magnitude(load(x[red] + i));
    };
    sweep(lattice(),
          {{[&](Range layers) { eliminate_red<Dim>(op(), b[red], x[black], x[red], low_, layers); },
            x[black]},
           {[&](Range layers) {
              for_nodes<Dim>(op(), black, layers, body, sums_[0], sums_[1], sums_[2], sums_[3]);
            },
            x[red], low_}});
    const auto sums = totals(4);
    note_sizes(sums[0], sums[3]);
    for (int lane = 0; lane < lanes(); ++lane) {
      lanes_[lane].judge({sums[0][lane], sums[1][lane], sums[2][lane]}, is_direct());
    }
  }

  /// A cycle turns the recomputed residual into the error itself, in which rounding stays small.
  void confirm_at_nodes() {
    if (std::none_of(lanes_.begin(), lanes_.begin() + lanes(),
                     std::mem_fn(&Convergence::needs_confirming)))
      return;
    grid_.descend(q_, nullptr, low_, {});
    grid_.coarser->cycle();
    const auto body = [z = q_, change = low_, x = solution()[black]](
                          Node star, Index i, Floats& error, Floats& size) MLSGD_INLINE_LAMBDA {
      error += simd::magnitude(load(z + i) + load(star.inverse + i) * star.pull(i, change));
      size += simd::magnitude(load(x + i));
    };
    grid_.ascend(
        low_,
        {{[&](Range layers) { for_nodes<Dim>(op(), black, layers, body, sums_[0], sums_[1]); },
          low_}});
    const auto sums = totals(2);
    for (int lane = 0; lane < lanes(); ++lane)
      lanes_[lane].confirm(sums[0][lane] / sums[1][lane], nodal_tolerances_[lane]);
  }

  void check_in_double() {
    const auto body = [x = solution(), r = r_, z = q_](Node star, Index i, Floats& smoothed,
                                                       Floats& residual,
                                                       Floats& size) MLSGD_INLINE_LAMBDA {
      const Floats inverse = load(star.inverse + i);
      const Floats rest = load(r + i);
      store(z + i, inverse * rest);
      smoothed += inverse * rest * rest;
      residual += where_free(inverse, rest * rest);
      size += simd::magnitude(load(x[black] + i)) + simd::magnitude(load(x[red] + i));
    };
    const auto find = [&](int colour, Range layers) {
      precise_residual<Dim>(op(), colour, rhs()[colour], precise_, r_, solution()[colour], layers);
    };
    sweep(lattice(), {{[&](Range layers) { find(red, layers); }, precise_[black]},
                      {[&](Range layers) {
                         find(black, layers);
                         for_nodes<Dim>(op(), black, layers, body, sums_[0], sums_[1], sums_[2]);
                       },
                       precise_[red]}});
    const auto sums = totals(3);
    note_sizes(sums[0], sums[2]);
    for (int lane = 0; lane < lanes(); ++lane) {
      lanes_[lane].judge(
          {.smoothed = sums[0][lane], .residual = sums[1][lane], .load = load_[lane]});
    }
  }

  void note_sizes(const PerLane& smoothed, const PerLane& magnitudes) {
    const double share = 1 / static_cast<double>(std::max<Index>(lattice().shape.unknowns(), 1));
    smoothed_ = smoothed;
    for (int lane = 0; lane < lanes(); ++lane) typical_[lane] = share * magnitudes[lane];
  }

  void solve_directly() {
    PerLane lengths{};
    for (int lane = 0; lane < lanes(); ++lane) {
      lengths[lane] = lanes_[lane].running() ? 1 : 0;
      lanes_[lane].after_direct_solve();
    }
    grid_.direct->solve(r_, p_);
    sweep(lattice(), {[&](Range layers) { step(to_vector(lengths, lanes()), layers); }});
  }

  void iterate() {
    float* high = solution()[red];
    const PerLane r_dot_z = jacobi_ ? precondition_by_jacobi() : correct_on_coarser_grid();
    PerLane factors{};
    for (int lane = 0; lane < lanes(); ++lane) factors[lane] = lanes_[lane].keep(r_dot_z[lane]);
    const Floats keep = to_vector(factors, lanes());
    const float* change = jacobi_ ? jacobi_->zeros() : high;
    const auto turn = [&](Range layers) { follow_red<Dim>(op(), change, q_, keep, p_, layers); };
    const auto eliminate = [&](Range layers) {
      eliminate_red<Dim>(op(), nullptr, p_, high, low_, layers);
    };
    const auto apply = [&](Range layers) {
      apply_to_black<Dim>(op(), p_, high, low_, q_, sums_[0], layers);
    };
    if (jacobi_) {
      sweep(lattice(), {turn, {eliminate, p_}, {apply, high, low_}});
    } else {
      grid_.ascend(high, {{turn, high}, {eliminate, p_}, {apply, high, low_}});
    }

    const PerLane curvature = totals(1)[0];
    for (int lane = 0; lane < lanes(); ++lane) factors[lane] = lanes_[lane].length(curvature[lane]);
    const Floats length = to_vector(factors, lanes());
    sweep(lattice(), {[&](Range layers) { step(length, layers); }});
    const auto sums = totals(precise_[red] != nullptr ? 2 : 1);
    smoothed_ = sums[0];
    for (int lane = 0; lane < lanes(); ++lane) {
      lanes_[lane].after_step(sums[0][lane], sums[1][lane]);
    }
  }

  /// The first half of a V-cycle. It returns r·z, which is known before z is.
  PerLane correct_on_coarser_grid() {
    Multigrid<Dim>& coarse = *grid_.coarser;
    grid_.descend(q_, nullptr, solution()[red], {});
    coarse.cycle(std::exchange(fresh_, false));
    sweep(coarse.op.lattice, {[&](Range layers) {
            dot<Dim>(coarse.op, coarse.b, coarse.u, coarse_sums_[0], layers);
          }});
    PerLane sum = coarse_sums_.totals(1, lanes(), lattice().team)[0];
    for (int lane = 0; lane < lanes(); ++lane) sum[lane] += smoothed_[lane];
    return sum;
  }

  PerLane precondition_by_jacobi() {
    jacobi_->precondition(r_, q_);
    float* zeros = jacobi_->zeros();
    sweep(lattice(), {[&](Range layers) {
            dot<Dim>(op(), {zeros, r_}, {zeros, q_}, sums_[0], layers);
          }});
    return totals(1)[0];
  }

  /// x += length p and r -= length q.
  void step(Floats length, Range layers) {
    std::array<float, width> lengths{};
    store(lengths.data(), length);
    const auto body = [length, low = simd::load_widened(lengths.data()),
                       high = simd::load_widened(lengths.data() + width / 2), p = p_, q = q_,
                       r = r_, x = solution()[black],
                       precise = precise_[black]](Node star, Index i, Floats& smoothed,
                                                  Floats& residual) MLSGD_INLINE_LAMBDA {
      const Floats inverse = load(star.inverse + i);
      const Floats rest = load(r + i) - length * load(q + i);
      store(r + i, rest);
      store(q + i, inverse * rest);
      smoothed += inverse * rest * rest;
      if (precise == nullptr) return store(x + i, load(x + i) + length * load(p + i));
      const Index j = i + width / 2;
      store(precise + i, load(precise + i) + low * simd::load_widened(p + i));
      store(precise + j, load(precise + j) + high * simd::load_widened(p + j));
      residual += where_free(inverse, rest * rest);
    };
    for_nodes<Dim>(op(), black, layers, body, sums_[0], sums_[1]);
  }

  SolverOptions options_;
  Multigrid<Dim> grid_;
  std::optional<JacobiCycle<Dim>> jacobi_;
  Fields<> fields_;
  float* r_;    ///< The residual, on the black nodes.
  float* p_;    ///< The direction.
  float* q_;    ///< A p, or D⁻¹ r.
  float* low_;  ///< On the red nodes: see eliminate_red.
  Fields<double> precise_fields_;
  std::array<double*, 2> precise_{};
  LayerSums sums_;
  LayerSums coarse_sums_;
  std::array<Convergence, width> lanes_;
  bool fresh_ = false;  ///< Whether the next step is the first, which takes a full cycle.
  PerLane nodal_tolerances_{};
  PerLane smoothed_{};
  PerLane load_{};
  PerLane typical_{};
};

}  // namespace mlsgd::detail::boxes
