#pragma once

#include <memory>
#include <mlsgd/estimate/any_samplers.hpp>
#include <mlsgd/estimate/coarser_controls.hpp>
#include <mlsgd/estimate/workspace.hpp>

namespace mlsgd::detail {

/// A problem as the parallel machinery sees it, with a default for all that its factories leave
/// out.
class Model {
 public:
  struct Abilities {
    bool in_lanes = false;
    bool decomposable = false;
    bool shows_state = false;
    bool preconditions = false;
    bool solves_again = false;
    bool output_slopes = false;
    bool coarsens = false;
  };

  Model(AnyControls control_space, ProblemOptions problem_options, Abilities offered)
      : controls(std::move(control_space)),
        options(std::move(problem_options)),
        abilities(offered) {}
  virtual ~Model() = default;

  [[nodiscard]] virtual double nodes(int level) const = 0;
  [[nodiscard]] virtual double work(int level) const = 0;
  [[nodiscard]] virtual double population(Purpose purpose) const = 0;
  [[nodiscard]] virtual int lanes(int level) const = 0;
  [[nodiscard]] virtual bool is_faster_alone(int level, Index samples) const = 0;
  [[nodiscard]] virtual int max_ranks(int level) const = 0;
  [[nodiscard]] virtual double least_loss() const = 0;
  [[nodiscard]] virtual bool has_random_input() const = 0;
  [[nodiscard]] virtual double datum() const = 0;
  [[nodiscard]] virtual std::vector<std::string> warnings(int level) const = 0;
  [[nodiscard]] virtual std::optional<int> finest_level() const = 0;
  /// For each output. Empty unless the solver ShowsCandidates.
  [[nodiscard]] virtual std::vector<Index> candidates(int level) const = 0;
  /// The solves that the slopes of so many entries of the control, or of the outputs, take.
  [[nodiscard]] virtual double slope_solves(bool forward, Index asked) const = 0;
  /// Of a sampler and a solver together.
  [[nodiscard]] virtual Footprint footprint(int level, int lanes, int ranks) const = 0;
  virtual void prepare(int level, const Team& team) const = 0;
  [[nodiscard]] virtual std::unique_ptr<Workspace> make_workspace(
      const Placement& placement) const = 0;
  virtual void precondition(int level, const Team& team, double damping, In g, Out out) const = 0;
  /// The level below level 0, as level 0 of a model whose controls go on with these. Null if there
  /// is none.
  [[nodiscard]] virtual std::unique_ptr<const Model> coarser() const { return nullptr; }
  /// Interpolates the state of a level below the user's mesh. Empty if its layout is not known.
  [[nodiscard]] virtual Vector state_on_mesh(int /*level*/, Vector state) const { return state; }

  /// Of a batch's sample on this level, with its coarse partner if it has one.
  [[nodiscard]] double sample_nodes(const Batch& batch, int level) const {
    return work(level) + (level > batch.coarsest ? work(level - 1) : 0);
  }

  [[nodiscard]] Index output_entries() const {
    Index sum = 0;
    for (const Output& output : options.outputs) sum += output.entries + output.at_moments();
    return sum;
  }

  /// Those that the solver writes for a batch.
  [[nodiscard]] Index entries_for(const Batch& batch) const {
    Index sum = output_entries();
    if (batch.figures.back() <= sum || batch.counts.size() > 1) return sum;
    const std::vector<Index> each = candidates(batch.coarsest);
    for (std::size_t k = 0; k < each.size(); ++k)
      sum += each[k] * (options.outputs[k].entries + options.outputs[k].at_moments());
    return sum;
  }

  /// Whether slopes are taken for each entry of the control, and not for each output.
  [[nodiscard]] bool goes_forward(const Batch& batch) const {
    return abilities.output_slopes &&
           slope_solves(true, controls.size(0)) < slope_solves(false, outputs_in(batch));
  }

  /// For each sample.
  [[nodiscard]] double solves(const Batch& batch) const {
    if (batch.quantity == Quantity::gradient) return batch.beside_objective && batch.pull ? 3 : 2;
    if (batch.quantity != Quantity::slopes) return 1;
    const bool forward = goes_forward(batch);
    return static_cast<double>(1 + std::ssize(batch.figures) - outputs_in(batch)) +
           slope_solves(forward, forward ? controls.size(0) : outputs_in(batch));
  }

  AnyControls controls;
  ProblemOptions options;
  Abilities abilities;
  int base = 0;  ///< The level of the user's mesh. Those below it are models of their own.
  std::shared_ptr<const Coarsening> coarsening;  ///< Of one that `coarser` has made.

 private:
  static Index outputs_in(const Batch& batch) {
    return std::ssize(batch.figures) - std::count(batch.figures.begin(), batch.figures.end(), 0);
  }
};

template <class F>
concept Decomposable = PlacedFactory<F> && requires(const F factory) {
  { factory.max_ranks(0) } -> std::convertible_to<int>;
};

template <ControlProblem P>
class TypedModel final : public Model {
  using Types = Parts<P>;
  using Solvers = typename Types::Solvers;

 public:
  /// A coarser one keeps the time steps that it has.
  explicit TypedModel(P problem, bool is_coarser = false)
      : Model(problem.controls, problem.options,
              {.in_lanes = Types::in_lanes,
               .decomposable = Decomposable<Solvers> && sampler_follows_team,
               .shows_state = Types::shows_state,
               .preconditions = OffersPreconditioner<Solvers>,
               .solves_again = Types::solves_again,
               .output_slopes = Types::has_slopes,
               .coarsens = coarsens}),
        problem_(std::move(problem)) {
    if constexpr (AdaptsTimeSteps<Solvers>) {
      if (!is_coarser) problem_.solvers.adapt_to(demands());
    }
    if constexpr (requires { options.outputs = problem_.solvers.outputs(); })
      options.outputs = problem_.solvers.outputs();
    if constexpr (requires { problem_.solvers.has_loss(); })
      options.has_loss = problem_.solvers.has_loss();
    require(options.outputs.empty() || Types::has_outputs,
            "problem: it has outputs, so its solver needs {}",
            Types::in_lanes
                ? "outputs_lanes(values) and output_gradient_lanes(weights, g)"
                : "`void outputs(Out values)` and `void output_gradient(In weights, Out g)`");

    if constexpr (TakesFieldMean<Solvers, typename Types::Samplers>) {
      if (problem_.samplers.mean().constant()) return;
      problem_.solvers = problem_.solvers.with_field_mean(problem_.samplers.mean());
      problem_.samplers = problem_.samplers.centred();
    }
  }

  [[nodiscard]] double datum() const override { return Types::datum_of(problem_); }

  [[nodiscard]] std::vector<std::string> warnings(int level) const override {
    std::vector<std::string> all;
    add_warnings(problem_.samplers, level, all);
    add_warnings(problem_.solvers, level, all);
    return all;
  }

  [[nodiscard]] double nodes(int level) const override {
    if constexpr (requires { problem_.solvers.nodes(level); }) {
      return static_cast<double>(problem_.solvers.nodes(level));
    }
    return static_cast<double>(controls.size(level));
  }

  [[nodiscard]] double work(int level) const override {
    if constexpr (requires { problem_.solvers.work(level); }) return problem_.solvers.work(level);
    return nodes(level);
  }

  [[nodiscard]] double population(Purpose purpose) const override {
    return population_of(problem_.samplers, purpose);
  }

  [[nodiscard]] int lanes(int level) const override {
    if constexpr (Types::in_lanes && requires { problem_.solvers.lanes(level); }) {
      return problem_.solvers.lanes(level) > 1 ? simd::width : 1;
    }
    return 1;
  }

  [[nodiscard]] bool is_faster_alone(int level, Index samples) const override {
    if constexpr (requires { problem_.solvers.lanes(level, samples); })
      return problem_.solvers.lanes(level, samples) == 1;
    return false;
  }

  [[nodiscard]] int max_ranks(int level) const override {
    if constexpr (Decomposable<Solvers>) return problem_.solvers.max_ranks(level);
    return 1;
  }

  [[nodiscard]] std::optional<int> finest_level() const override {
    if constexpr (requires { problem_.solvers.finest_level(); })
      return problem_.solvers.finest_level();
    return {};
  }

  [[nodiscard]] std::vector<Index> candidates([[maybe_unused]] int level) const override {
    if constexpr (ShowsCandidates<typename Types::TheSolver>)
      return problem_.solvers.candidates(level);
    return {};
  }

  [[nodiscard]] double slope_solves([[maybe_unused]] bool forward, Index asked) const override {
    if constexpr (requires { problem_.solvers.slope_marches(forward, asked); })
      return asked > 0 ? problem_.solvers.slope_marches(forward, asked) : 0;
    return static_cast<double>(asked);
  }

  [[nodiscard]] double least_loss() const override {
    if constexpr (requires { problem_.solvers.least_loss(); }) return problem_.solvers.least_loss();
    return -unlimited;
  }

  [[nodiscard]] bool has_random_input() const override {
    if constexpr (has_plain_input && requires { problem_.solvers.reads_input(); }) {
      if (!problem_.solvers.reads_input()) return false;
      const Vector a = drawn(Purpose::probing), b = drawn(Purpose::centre);
      return population(Purpose::evaluation) > 1 &&
             !std::equal(a.data(), a.data() + a.size(), b.data(), b.data() + b.size());
    }
    return false;
  }

  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const override {
    const Footprint sampler =
        footprint_of(problem_.samplers, level, lanes, Types::draws_alone ? 1 : ranks);
    const Footprint solver = footprint_of(problem_.solvers, level, lanes, ranks);
    return {sampler.each + solver.each, sampler.shared + solver.shared, solver.preconditioner,
            solver.in_double, solver.shared_in_double};
  }

  void prepare(int level, const Team& team) const override {
    prepare_one(problem_.samplers, level, Types::draws_alone ? Team() : team);
    prepare_one(problem_.solvers, level, team);
  }

  [[nodiscard]] std::unique_ptr<Workspace> make_workspace(
      const Placement& placement) const override {
    return std::make_unique<TypedWorkspace<P>>(problem_, placement);
  }

  void precondition(int level, const Team& team, double damping, In g, Out out) const override {
    if constexpr (OffersPreconditioner<Solvers>) {
      problem_.solvers.precondition(level, team, damping, g, out);
    }
  }

  [[nodiscard, gnu::cold]] std::unique_ptr<const Model> coarser() const override {
    if constexpr (coarsens) {
      auto below = problem_.solvers.coarser();
      if (!below) return nullptr;
      const auto shared = std::make_shared<const Coarsening>(std::move(below->coarsening));
      check(*shared);
      const std::optional<AnyControls> space = with_level_below(controls, shared);
      if (!space) return nullptr;
      Problem lower(*space, AnySamplers(coarsened(problem_.samplers, *shared)),
                    std::move(below->solvers), options);
      auto made = std::make_unique<TypedModel<decltype(lower)>>(std::move(lower), true);
      made->coarsening = shared;
      return made;
    }
    return nullptr;
  }

 private:
  /// A lane solver on a team expects its own part of a nodal field, which only a decomposable
  /// sampler gives. Any other solver, and a bundled one, takes the whole input on every rank too.
  static constexpr bool sampler_follows_team =
      Decomposable<typename Types::Samplers> || !Types::in_lanes || Types::draws_alone || requires {
    Solvers::takes_whole_inputs;
  };

  [[nodiscard]] Demands demands() const {
    Demands found;
    for (const Constraint& limit : options.constraints) {
      if (limit.when == When::always && !limit.output.empty())
        found.watched.push_back(limit.output);
    }
    if constexpr (has_plain_input) found.typical_input = [this] { return drawn(Purpose::centre); };
    return found;
  }

  using Input = typename Types::Input;
  static constexpr bool has_plain_input =
      std::same_as<Input, Vector> || std::same_as<Input, double>;
  static constexpr bool coarsens = OffersCoarser<Solvers> && has_plain_input;

  /// On level 0.
  [[nodiscard]] Vector drawn(Purpose purpose) const requires has_plain_input {
    Input y{};
    make(problem_.samplers, {}).draw(Noise({.purpose = purpose}, 0), y);
    if constexpr (std::same_as<Input, double>) {
      return dense::filled(1, y);
    } else {
      return y;
    }
  }

  P problem_;
};

}  // namespace mlsgd::detail
