#pragma once

#include <mlsgd/pde/method.hpp>
#include <mlsgd/stepping/solver.hpp>

namespace mlsgd {

/// Solves the bundled equation on one level. Its input holds the fields one after the other, and
/// then the parameters.
class DiffusionSolver : public SteppedSolver {
 public:
  using SteppedSolver::SteppedSolver;

  /// See HasOutputs.
  void output_slopes(In direction, Out values) { work_.slopes(direction, view(values)); }
  void output_slopes_lanes(In direction, std::span<double> values) {
    work_.slopes(direction, values);
  }
};

namespace detail {

/// Makes the solvers of the equation of DiffusionOptions. Copies share their tables. See Factory
/// and OffersPreconditioner for what the methods mean.
class Diffusion {
 public:
  static constexpr bool takes_whole_inputs = true;

  explicit Diffusion(std::shared_ptr<const diffusion::Method> method)
      : method_(std::move(method)) {}

  /// See AdaptsTimeSteps.
  void adapt_to(Demands demands) {
    demands_ = std::move(demands);
    timing_ = std::make_shared<LazyLevels<Timing>>();
  }

  /// It keeps these time steps.
  [[nodiscard]] std::optional<Coarser<Diffusion>> coarser() const {
    diffusion::CoarserMethod below = method_->coarser();
    if (!below) return {};
    Diffusion solvers(below->solvers);
    solvers.timing_->get(0, [&] { return solvers.timing_on(timing().grid); });
    return {{std::move(below->coarsening), std::move(solvers)}};
  }

  [[nodiscard]] DiffusionSolver make(const Placement& placement) const {
    return {method_, timing().grid, placement};
  }
  void prepare(int level, const Team& team) const { method_->prepare(level, team); }

  [[nodiscard]] Index nodes(int level) const { return method_->outline(level).nodes; }
  [[nodiscard]] double work(int level) const {
    return static_cast<double>(nodes(level)) * timing().grid->stages(level);
  }
  /// On level 0. Responses take fewer on finer levels, whose marches have more steps.
  [[nodiscard]] double slope_marches(bool forward, Index asked) const {
    const stepping::ResponseCost& cost = timing().cost;
    const auto count = static_cast<double>(asked);
    return forward && cost.serves_slopes
               ? cost.of_slopes(count)
               : count * stepping::ResponseCost::late_share(method_->time);
  }
  [[nodiscard]] int lanes(int level, Index samples = simd::width) const {
    return method_->lanes(level, samples);
  }
  [[nodiscard]] int max_ranks(int level) const { return method_->max_ranks(level); }
  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const {
    return method_->footprint(*timing().grid, level, lanes, ranks);
  }

  [[nodiscard]] static bool reads_input() { return true; }
  [[nodiscard]] static double least_loss() { return 0; }
  [[nodiscard]] double datum() const { return method_->datum; }
  [[nodiscard]] std::vector<Output> outputs() const {
    return timing().grid->outputs(method_->outline(0).outputs);
  }
  /// See ShowsCandidates.
  [[nodiscard]] std::vector<Index> candidates(int level) const {
    return method_->candidates(level);
  }
  [[nodiscard]] bool has_loss() const { return method_->definition->has_loss; }
  /// How many independent fields a sample has.
  [[nodiscard]] int fields() const { return method_->definition->fields; }
  [[nodiscard]] std::vector<std::string> warnings(int level) const {
    std::vector<std::string> all = method_->definition->warnings(level);
    for (std::string& warning : method_->time_warnings({}, level))
      all.push_back(std::move(warning));
    return all;
  }

  void precondition(int level, const Team& team, double damping, In g, Out out) const {
    method_->precondition(level, team, damping, g, out);
  }

 private:
  struct Timing {
    std::shared_ptr<const stepping::TimeGrid> grid;
    stepping::ResponseCost cost;
  };

  [[nodiscard]] Timing timing_on(const std::shared_ptr<const stepping::TimeGrid>& grid) const {
    return {grid, {*grid, 0, method_->outline(0)}};
  }

  [[nodiscard]] const Timing& timing() const {
    return timing_->get(0, [&] {
      return timing_on(std::make_shared<const stepping::TimeGrid>(method_->grid_for(demands_)));
    });
  }

  std::shared_ptr<const diffusion::Method> method_;
  Demands demands_;
  std::shared_ptr<LazyLevels<Timing>> timing_ = std::make_shared<LazyLevels<Timing>>();
};

/// One in which only the fields vary. See TakesFieldMean.
template <int Dim>
class SteadyDiffusion : public Diffusion {
 public:
  using Make =
      std::function<std::shared_ptr<const diffusion::Method>(const Function<Dim>& field_mean)>;

  explicit SteadyDiffusion(Make make, const Function<Dim>& field_mean = {})
      : Diffusion(make(field_mean)), make_(std::move(make)) {}

  [[nodiscard]] SteadyDiffusion with_field_mean(const Function<Dim>& mean) const {
    return SteadyDiffusion(make_, mean);
  }

 private:
  Make make_;
};

}  // namespace detail

}  // namespace mlsgd
