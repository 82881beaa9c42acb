#pragma once

#include <mlsgd/core/compiled.hpp>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/linalg/laplacian_solver.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/linalg/precise_solver.hpp>
#endif

namespace mlsgd::detail::unstructured {

/// storage u' + A u = load, where A is as in LinearSolver.
struct SmallSystem {
  LaplacianShape shape;
  std::vector<double> weights, shifts, storage, load;
};

/// A term shape × (1 - exp(-t / time)) of a solution that starts from 0.
struct Mode {
  double time;
  Vector shape;
};

/// The solution from the `earliest` time on; for infinity, only the steady one.
///
/// It is Galerkin's on the solutions for a few shifts A + s storage, with s growing geometrically:
/// a rational Krylov space (Druskin, Knizhnerman and Zaslavsky, 2009).
MLSGD_ENTRY std::vector<Mode> step_response(const SmallSystem& system, double earliest);

#if MLSGD_DEFINES_ENTRIES
/// Jacobi's rotations make the shapes orthogonal in the storage, and keep them so in A.
inline void rotate_apart(std::vector<Mode>& modes, dense::Read storage) {
  constexpr int most_sweeps = 12;
  constexpr double negligible = 1e-7;
  const auto stored = [&](const Mode& a, const Mode& b) {
    return dense::dot(a.shape, dense::product(storage, b.shape));
  };
  for (Mode& mode : modes) mode.time = stored(mode, mode);
  for (int sweep = 0, turns = 1; sweep < most_sweeps && std::exchange(turns, 0) > 0; ++sweep) {
    for (Mode& a : modes) {
      for (Mode& b : std::span(modes.data(), &a)) {
        const double common = stored(a, b);
        if (!(std::abs(common) > negligible * std::sqrt(a.time * b.time))) continue;
        const double angle = std::atan2(2 * common, a.time - b.time) / 2;
        const Vector before = a.shape;
        dense::combine(a.shape, std::cos(angle), before, std::sin(angle), b.shape);
        dense::combine(b.shape, -std::sin(angle), before, std::cos(angle), b.shape);
        a.time = stored(a, a), b.time = stored(b, b);
        ++turns;
      }
    }
  }
}

MLSGD_ENTRY std::vector<Mode> step_response(const SmallSystem& system, double earliest) {
  constexpr double growth = 4, least_new_share = 1e-10;
  constexpr std::size_t most_modes = 20;
  const Index nodes = system.shape.graph->nodes();
  PreciseSolver solver(system.shape, {.tolerance = 1e-7}, nullptr);
  std::copy(system.weights.begin(), system.weights.end(), solver.weights());
  const auto solved = [&](dense::Read load) {
    Vector v(nodes);
    std::copy_n(load.data, nodes, solver.load());
    solver.solve(v.data(), Start::zero, {});
    return v;
  };
  const auto times_a = [&](const Vector& v) {
    Vector product(nodes);
    conduct(*system.shape.graph, system.weights.data(), v.data(), product.data());
    return dense::plus(product, 1, dense::product(system.shifts, v));
  };

  std::vector<Mode> modes;
  for (double s = 0; modes.size() < most_modes; s *= growth) {
    dense::combine({solver.shifts(), nodes}, 1, system.shifts, s, system.storage);
    solver.set_up();
    Vector v = solved(system.load);
    const double whole = dense::dot(v, times_a(v));
    for (int pass = 0; pass < 2; ++pass) {
      const Vector pulled = times_a(v);
      for (const Mode& mode : modes) dense::add(v, -dense::dot(pulled, mode.shape), mode.shape);
    }
    const double energy = dense::dot(v, times_a(v));
    if (!(energy > least_new_share * whole)) break;
    modes.push_back({0, dense::scaled(1 / std::sqrt(energy), v)});
    if (earliest == HUGE_VAL) break;
    if (s == 0) {
      // A point source's own energy says nothing of the slowest rate. One inverse iteration does.
      v = solved(dense::product(system.storage, v));
      s = dense::dot(v, times_a(v)) / dense::dot(v, dense::product(system.storage, v)) / growth;
    }
    if (!(s * earliest < 1)) break;
  }
  if (earliest < HUGE_VAL) rotate_apart(modes, system.storage);
  for (Mode& mode : modes)
    dense::scale(mode.shape, dense::dot(mode.shape, system.load), mode.shape);
  return modes;
}
#endif

}  // namespace mlsgd::detail::unstructured
