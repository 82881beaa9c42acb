#pragma once

#include <memory>
#include <mlsgd/core/catalog.hpp>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/pde/box_preconditioner.hpp>
#include <mlsgd/pde/box_solver.hpp>

namespace mlsgd {

/// Makes the solvers of -div(exp(y) ∇u) + reaction u = source + control on a box. Copies share
/// their tables. See Factory and OffersPreconditioner for what the methods mean.
template <int Dim>
class BoxDiffusion {
 public:
  [[gnu::cold]] BoxDiffusion(const Box<Dim>& box, ControlAction<Dim> action,
                             DiffusionOptions<Dim> options, const SolverOptions& solver = {});

  [[nodiscard]] BoxDiffusionSolver<Dim> make(const Placement& placement) const;

  [[nodiscard]] Index nodes(int level) const { return problem().box.nodes(level); }

  [[nodiscard]] static double least_loss() { return 0; }

  /// Lanes are faster while a batch stays in the cache. In 1D nothing else fills a vector.
  [[nodiscard]] int lanes(int level) const {
    return Dim == 1 || nodes(level) <= most_nodes_in_lanes ? simd::width : 1;
  }

  [[nodiscard]] int max_ranks(int level) const {
    const Index ranks = std::min(nodes(level) >> 14, problem().box.cells(level, Dim - 1) / 4);
    return Dim == 1 ? 1 : static_cast<int>(std::clamp<Index>(ranks, 1, 1 << 20));
  }

  [[nodiscard, gnu::cold]] Footprint footprint(int level, int lanes, int ranks) const;

  /// What one rank finds wrong with the data, all ranks throw.
  [[gnu::cold]] void prepare(int level, const Team& team) const;

  /// It has a model for a control that acts everywhere; otherwise H is taken as the identity.
  void precondition(int level, const Team& team, double damping, In g, Out out) const;

 private:
  using Problem = detail::boxes::BoxProblem<Dim>;
  using Tables = detail::boxes::BoxTables<Dim>;
  using Grid = detail::boxes::BoxGrid<Dim>;
  using Model = detail::boxes::BoxPreconditioner<Dim>;

  static constexpr Index most_nodes_in_lanes = 5000;

  struct Cached {
    int level = -1;
    const detail::Transport* transport = nullptr;
    std::unique_ptr<Model> model;
  };

  struct Shared {
    explicit Shared(Problem given) : problem(std::move(given)) {}

    Problem problem;
    double mean_reaction = 0;
    std::mutex mutex;
    detail::Catalog<detail::LazyLevels<Tables>> tables;  ///< By rank and team size.
    Cached preconditioner;
  };

  [[nodiscard]] const Problem& problem() const { return shared_->problem; }

  [[nodiscard]] bool has_model() const {
    const auto* inside = std::get_if<InRegion<Dim>>(&problem().action);
    return inside != nullptr && inside->region.constant() &&
           (!problem().all_flux() || shared_->mean_reaction > 0);
  }

  [[nodiscard]] const Tables& tables(int level, const Team& team) const {
    std::unique_lock lock(shared_->mutex);
    detail::LazyLevels<Tables>& levels = shared_->tables[{team.rank(), team.size()}];
    lock.unlock();
    return levels.get(level, [&] {
      detail::require<MemoryExceeded>(nodes(level) < too_many, "level {} has too many nodes",
                                      level);
      return Tables(problem(), Grid(problem().box, level, team.rank(), team.size()));
    });
  }

  static void require_reaction(bool reacts) {
    detail::require(reacts,
                    "the problem is singular: every side has a flux condition and there is no "
                    "reaction. Prescribe the value on a side, or give a positive reaction");
  }

  /// Tries the data on level 0, or on a coarser grid if that is large.
  [[gnu::cold]] void probe() {
    constexpr Index most_nodes = Index{1} << 14;
    const Box<Dim>& box = problem().box;
    BoxOptions<Dim> small;
    for (int axis = 0; axis < Dim; ++axis) {
      small.lower[axis] = box.lower(axis);
      small.upper[axis] = box.coordinate(0, axis, box.cells(0, axis));
      small.cells[axis] = box.cells(0, axis);
    }
    while (Box<Dim>(small).nodes(0) > most_nodes) {
      *std::max_element(small.cells.begin(), small.cells.end()) /= 2;
    }
    const Tables tried(problem(), Grid(Box<Dim>(small), 0, 0, 1));
    for (Index i = 0; !tried.reaction.empty() && i < tried.grid.own_nodes(); ++i) {
      shared_->mean_reaction += tried.reaction.unit * tried.reaction.values[i] / box.measure();
    }
    if (problem().all_flux() && (box.nodes(0) <= most_nodes || !problem().reactive())) {
      require_reaction(!tried.reaction.empty());
    }
  }

  /// A slab is counted as a box of its own, with the buffers and coarse grids that a team adds.
  [[nodiscard]] double workspace_bytes(const Grid& grid, int lanes, bool reactive,
                                       const SolverOptions& options) const {
    namespace boxes = detail::boxes;
    boxes::GridShape shape = grid.shape(problem().fixed, lanes);
    const auto sheet = static_cast<double>(grid.sheet_nodes());
    double extra = 65536 + boxes::LayerSums::bytes(grid.own.size());
    if (const auto* wells = std::get_if<AtWells<Dim>>(&problem().action)) {
      extra += static_cast<double>(4 * grid.own_nodes() +
                                   (8 + 4 * simd::width) * std::ssize(wells->centres));
    }
    if (grid.slabs.size() > 1) {
      shape.cells[Dim - 1] = grid.own.size() + 2;
      extra += lanes * (5 * static_cast<double>(grid.own_nodes()) + 8 * sheet + 1e6) + 16 * sheet;
    }
    const boxes::Lattice lattice(shape, {}, {{0, shape.pairs(Dim - 1)}});
    return boxes::GridSolver<Dim>::bytes(lattice, reactive, options) +
           boxes::Window<Dim>(grid, lanes).bytes() + extra +
           boxes::BoxBoundary<Dim>::bytes(problem(), grid) / 4;
  }

  SolverOptions options_;
  std::shared_ptr<Shared> shared_;
};

template <int Dim>
BoxDiffusion<Dim>::BoxDiffusion(const Box<Dim>& box, ControlAction<Dim> action,
                                DiffusionOptions<Dim> options, const SolverOptions& solver)
    : options_(solver),
      shared_(std::make_shared<Shared>(Problem(box, std::move(action), std::move(options)))) {
  detail::validate(solver);
  probe();
}

template <int Dim>
BoxDiffusionSolver<Dim> BoxDiffusion<Dim>::make(const Placement& placement) const {
  detail::require(placement.lanes == 1 || placement.lanes == simd::width,
                  "the solver works in 1 or {} lanes, not {}", simd::width, placement.lanes);
  return {{shared_, &problem()}, tables(placement.level, placement.team), options_, placement};
}

template <int Dim>
Footprint BoxDiffusion<Dim>::footprint(int level, int lanes, int ranks) const {
  if (nodes(level) > Index{1} << 44) {
    const double part = static_cast<double>(nodes(level)) / ranks;
    return {.each = 64 * part * lanes, .shared = 64 * part};
  }
  const Partition slabs = problem().box.slabs(level, ranks);
  const auto thinner = [](Range a, Range b) { return a.size() < b.size(); };
  const auto thickest = std::max_element(slabs.begin(), slabs.end(), thinner) - slabs.begin();
  const Grid grid(problem().box, level, static_cast<int>(thickest), ranks);
  return {.each = workspace_bytes(grid, lanes, problem().reactive(), options_),
          .shared = Tables::bytes(problem(), grid) +
                    (has_model() ? workspace_bytes(grid, 1, true, {}) : 0)};
}

template <int Dim>
void BoxDiffusion<Dim>::prepare(int level, const Team& team) const {
  std::string fault;
  bool reacts = false;
  try {
    reacts = !tables(level, team).reaction.empty();
  } catch (const InvalidInput& error) {
    if (team.size() == 1) throw;
    fault = error.what();
  }
  const double finder = team.max(fault.empty() ? -1.0 : team.rank());
  if (finder >= 0) throw InvalidInput(team.from_root(fault, static_cast<int>(finder)));
  if (problem().all_flux()) require_reaction(team.any(reacts));
}

template <int Dim>
void BoxDiffusion<Dim>::precondition(int level, const Team& team, double damping, In g,
                                     Out out) const {
  detail::require(std::isfinite(damping) && damping > 0,
                  "precondition: the damping must be finite and positive, got {}", damping);
  detail::require_entries(out.size(), g.size(), level);
  if (!has_model()) {
    detail::dense::scale(out, 1 / (1 + damping), g);
    return;
  }
  const Grid grid(problem().box, level, team.rank(), team.size());
  detail::require_entries(g.size(), grid.own_nodes(), level);
  // The cached one is taken out while in use, so that calls may overlap and a failure drops it.
  Cached cached;
  const auto swap = [&] {
    const std::lock_guard lock(shared_->mutex);
    std::swap(cached, shared_->preconditioner);
  };
  swap();
  if (cached.level != level || cached.transport != team.transport()) {
    cached = {level, team.transport(), nullptr};
    cached.model = std::make_unique<Model>(grid, problem().fixed, shared_->mean_reaction, team);
  }
  cached.model->apply(damping, g, out);
  swap();
}

/// The bundled PDE on a box, for distributed, boundary or well controls.
template <class Controls, int Dim = std::remove_cvref_t<Controls>::dimension>
requires requires(const Controls& controls) {
  { controls.mesh() } -> std::convertible_to<Box<Dim>>;
  { controls.action() } -> std::convertible_to<ControlAction<Dim>>;
}
BoxDiffusion<Dim> lognormal_diffusion(const Controls& controls,
                                      std::type_identity_t<DiffusionOptions<Dim>> options = {},
                                      const SolverOptions& solver = {}) {
  return {controls.mesh(), controls.action(), std::move(options), solver};
}

#if defined(MLSGD_COMPILED)
extern template class BoxDiffusion<1>;
extern template class BoxDiffusion<2>;
extern template class BoxDiffusion<3>;
#endif

}  // namespace mlsgd
