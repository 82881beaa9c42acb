#pragma once

#include <cmath>
#include <functional>
#include <limits>
#include <mlsgd/core/decision.hpp>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/estimate/concepts.hpp>

namespace mlsgd {

struct ProblemOptions {
  /// λ in the control's cost ½ λ ‖z‖².
  double cost = 0;
  /// A further smooth cost of the whole control. It returns the cost, and writes its gradient in
  /// the control space's inner product.
  std::function<double(int level, In z, Out gradient)> extra_cost{};
  /// A bound below every loss, such as 0. It caps the reported gap.
  double least_loss = -std::numeric_limits<double>::infinity();

  /// What the solvers' `outputs` are, unless their factory says it.
  std::vector<Output> outputs{};
  /// Whether `solve` ever returns other than 0, unless the factory says it.
  bool has_loss = true;

  // Only `minimize` and `evaluate` see the rest.
  Coefficients price{};  ///< Adds dot(price, z).
  double sparsity = 0;   ///< β in β ‖z‖₁.
  /// An output with one entry that is added to, or taken from, the loss under the risk measure.
  std::string minimize{};
  std::string maximize{};
  std::vector<Constraint> constraints{};

  [[nodiscard]] bool is_decision() const {
    return price.given() || sparsity != 0 || !minimize.empty() || !maximize.empty() ||
           !constraints.empty();
  }
};

namespace detail {

template <Factory F>
auto make(const F& factory, const Placement& placement) {
  if constexpr (PlacedFactory<F>) {
    return factory.make(placement);
  } else {
    return factory(placement.level);
  }
}

template <Factory F>
using Product = decltype(make(std::declval<const F&>(), Placement{}));

template <Factory F>
void add_warnings(const F& factory, int level, std::vector<std::string>& all) {
  if constexpr (requires { factory.warnings(level); }) {
    for (std::string& warning : factory.warnings(level)) all.push_back(std::move(warning));
  }
}

template <Factory F>
Footprint footprint_of(const F& factory, int level, int lanes, int ranks) {
  if constexpr (requires { factory.footprint(level, lanes, ranks); })
    return factory.footprint(level, lanes, ranks);
  return {};
}

template <Factory F>
void prepare_one(const F& factory, int level, const Team& team) {
  if constexpr (requires { factory.prepare(level, team); }) factory.prepare(level, team);
}

template <Factory F>
double population_of(const F& factory, Purpose purpose) {
  if constexpr (requires { factory.population(purpose); }) return factory.population(purpose);
  return unlimited;
}

// Each check stops at its first complaint, so that the compiler's message stays short.

template <class Z>
constexpr bool check_controls() {
  static_assert(ControlSpace<Z>,
                "mlsgd: a ControlSpace is copyable and needs const size(level), dot(level, a, b), "
                "prolong(level, a, b), coarsen(level, a, b) and project(level, z)");
  return ControlSpace<Z>;
}

template <class S>
constexpr bool check_sampler() {
  constexpr bool has_input = requires { requires std::default_initializable<typename S::Input>; };
  static_assert(has_input, "mlsgd: a Sampler needs `using Input = ...`, default-constructible");
  static_assert(!has_input || Sampler<S>, "mlsgd: a Sampler needs `draw(const Noise&, Input&)`");
  return Sampler<S>;
}

template <class P, class Input>
constexpr bool check_solver() {
  constexpr bool solves = requires(P solver, const Input& y, In z) {
    { solver.solve(y, z) } -> std::convertible_to<double>;
  };
  static_assert(solves,
                "mlsgd: a PDESolver needs `double solve(const Input& y, In z)`, where Input is the "
                "sampler's");
  static_assert(!solves || PDESolver<P, Input>, "mlsgd: a PDESolver needs `void gradient(Out g)`");
  constexpr bool cannot_size_state = requires(P solver) { solver.state(std::declval<Out>()); };
  static_assert(!cannot_size_state,
                "mlsgd: a PDESolver shows its state as `void state(Vector& u)`");
  return PDESolver<P, Input> && !cannot_size_state;
}

template <class Z, class Samplers, class Solvers>
constexpr bool check_problem() {
  static_assert(
      Factory<Samplers> && Factory<Solvers>,
      "mlsgd: samplers and solvers are given as factories: `[](int level) { return ...; }`");
  if constexpr (Factory<Samplers> && Factory<Solvers>) {
    if constexpr (check_controls<Z>() && check_sampler<Product<Samplers>>()) {
      return check_solver<Product<Solvers>, typename Product<Samplers>::Input>();
    }
  }
  return false;
}

}  // namespace detail

/// Minimise the risk of the solvers' loss, plus the control's cost, over the admissible controls.
/// The parts are checked in the body, where the compiler can name the one requirement that fails.
template <std::move_constructible Controls, std::move_constructible Samplers,
          std::move_constructible Solvers>
struct Problem {
  static constexpr bool well_formed = detail::check_problem<Controls, Samplers, Solvers>();

  Problem(Controls control_space, Samplers sampler_factory, Solvers solver_factory,
          ProblemOptions problem_options = {})
      : controls(std::move(control_space)),
        samplers(std::move(sampler_factory)),
        solvers(std::move(solver_factory)),
        options(std::move(problem_options)) {
    if constexpr (well_formed) {
      detail::require(std::isfinite(options.cost) && options.cost >= 0,
                      "problem: cost must be finite and not negative, got {}", options.cost);
    }
  }

  Controls controls;
  Samplers samplers;
  Solvers solvers;
  ProblemOptions options;
};

/// Any `Problem`.
template <class P>
concept ControlProblem = requires(const P problem) {
  { P::well_formed } -> std::convertible_to<bool>;
  { problem.options } -> std::convertible_to<ProblemOptions>;
};

}  // namespace mlsgd
