#pragma once

#include <mlsgd/core/catalog.hpp>
#include <mlsgd/pde/box_preconditioner.hpp>
#include <mlsgd/pde/box_sample.hpp>
#include <mlsgd/pde/diffusion_factory.hpp>
#include <mlsgd/pde/diffusion_solver.hpp>

namespace mlsgd {

namespace detail {

/// Makes the solvers of the equation of DiffusionOptions on a box. See Factory, TakesFieldMean and
/// OffersPreconditioner for what the methods mean.
template <int Dim>
class BoxDiffusion : public DiffusionFactory<Dim> {
 public:
  [[gnu::cold]] BoxDiffusion(const Box<Dim>& box, ControlAction<Dim> action,
                             DiffusionOptions<Dim> options, const SolverOptions& solver = {},
                             const std::type_identity_t<Function<Dim>>& field_mean = {});

  [[nodiscard]] BoxDiffusion with_field_mean(const Function<Dim>& mean) const {
    return {box_, equation().action, equation().options, this->solver_options(), mean};
  }

  [[nodiscard]] DiffusionSolver make(const Placement& placement) const;

  /// Lanes are faster while a batch stays in the cache. In 1D nothing else fills a vector.
  [[nodiscard]] int lanes(int level) const {
    return Dim == 1 || box_.nodes(level) <= most_nodes_in_lanes ? simd::width : 1;
  }

  [[nodiscard]] int max_ranks(int level) const {
    const Index ranks = std::min(box_.nodes(level) >> 14, box_.cells(level, Dim - 1) / 4);
    return Dim == 1 ? 1 : static_cast<int>(std::clamp<Index>(ranks, 1, 1 << 20));
  }

  [[nodiscard, gnu::cold]] Footprint footprint(int level, int lanes, int ranks) const;

  /// What one rank finds wrong with the data, all ranks throw.
  [[gnu::cold]] void prepare(int level, const Team& team) const;

  /// It has a model for a control that acts everywhere; otherwise H is taken as the identity.
  void precondition(int level, const Team& team, double damping, In g, Out out) const;

 private:
  using DiffusionFactory<Dim>::equation;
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
    std::mutex mutex;
    detail::Catalog<detail::LazyLevels<Tables>> tables;  ///< By rank and team size.
    Cached preconditioner;
  };

  [[nodiscard]] Grid grid(int level, int rank, int ranks) const {
    return {box_, level, rank, ranks, equation().anisotropy};
  }
  [[nodiscard]] bool is_held() const { return fixed_ != decltype(fixed_){}; }
  [[nodiscard]] bool has_model() const {
    return equation().acts_everywhere() && (is_held() || mean_shift_ > 0);
  }

  [[nodiscard]] const Tables& tables(int level, const Team& team) const;

  /// Tries the data on level 0, or on a coarser grid if that is large.
  [[gnu::cold]] void probe() {
    constexpr Index most_nodes = Index{1} << 14;
    BoxOptions<Dim> small{equation().domain->extent.lower, equation().domain->extent.upper};
    for (int axis = 0; axis < Dim; ++axis) small.cells[axis] = box_.cells(0, axis);
    while (Box<Dim>(small).nodes(0) > most_nodes)
      *std::max_element(small.cells.begin(), small.cells.end()) /= 2;
    const bool is_sketch = box_.nodes(0) > most_nodes;
    std::optional<Tables> sketch;
    if (is_sketch) {
      const Grid coarser(Box<Dim>(small), 0, 0, 1);
      const detail::DomainOf<Box<Dim>> domain(coarser.box);
      sketch.emplace(equation(), coarser, coarser.patch(domain));
    }
    const Tables& tried = is_sketch ? *sketch : tables(0, {});
    mean_shift_ = tried.total_shift / box_.measure();
    if (!is_held() && tried.shift.empty() && !(is_sketch && equation().has_shift()))
      equation().refuse_as_singular("the box");
  }

  /// A slab is counted as a box of its own, with the buffers and coarse grids that a team adds.
  [[nodiscard]] double workspace_bytes(const Grid& grid, int lanes, bool reactive,
                                       const SolverOptions& options) const {
    namespace boxes = detail::boxes;
    boxes::GridShape shape = grid.shape(fixed_, lanes);
    const auto sheet = static_cast<double>(grid.sheet_nodes());
    double extra = 65536 + boxes::LayerSums::bytes(grid.own.size());
    if (const AtWells<Dim>* at = this->wells())
      extra += static_cast<double>(4 * grid.own_nodes() +
                                   (8 + 4 * simd::width) * std::ssize(at->centres));
    if (grid.slabs.size() > 1) {
      shape.cells[Dim - 1] = grid.own.size() + 2;
      extra += lanes * (5 * static_cast<double>(grid.own_nodes()) + 8 * sheet + 1e6) + 16 * sheet;
    }
    const boxes::Lattice lattice(shape, {}, {{0, shape.pairs(Dim - 1)}});
    return boxes::GridSolver<Dim>::bytes(lattice, reactive, options) +
           boxes::Window<Dim>(grid, lanes).bytes() + extra +
           boxes::BoxBoundary<Dim>::bytes(equation(), grid) / 4;
  }

  Box<Dim> box_;
  std::array<bool, 6> fixed_ = detail::boxes::fixed_sides(equation());
  double mean_shift_ = 0;
  std::shared_ptr<Shared> shared_ = std::make_shared<Shared>();
};

template <int Dim>
BoxDiffusion<Dim>::BoxDiffusion(const Box<Dim>& box, ControlAction<Dim> action,
                                DiffusionOptions<Dim> options, const SolverOptions& solver,
                                const std::type_identity_t<Function<Dim>>& field_mean)
    : DiffusionFactory<Dim>(std::make_shared<detail::DomainOf<Box<Dim>>>(box), std::move(action),
                            std::move(options), solver, field_mean),
      box_(box) {
  probe();
}

template <int Dim>
auto BoxDiffusion<Dim>::tables(int level, const Team& team) const -> const Tables& {
  std::unique_lock lock(shared_->mutex);
  detail::LazyLevels<Tables>& levels = shared_->tables[{team.rank(), team.size()}];
  lock.unlock();
  return levels.get(level, [&] {
    detail::require<MemoryExceeded>(box_.nodes(level) < too_many, "level {} has too many nodes",
                                    level);
    const Grid part = grid(level, team.rank(), team.size());
    return Tables(equation(), part, part.patch(*equation().domain));
  });
}

template <int Dim>
DiffusionSolver BoxDiffusion<Dim>::make(const Placement& placement) const {
  const Tables& own = tables(placement.level, placement.team);
  DiffusionSolver::Parts parts = this->parts(
      placement, box_.partition(placement.level, placement.team.size()),
      [at = this->wells(), whole = grid(placement.level, 0, 1)]() -> detail::WellEntries {
        return [loads = detail::boxes::WellLoads<Dim>(whole, *at), whole](auto visit) {
          loads.for_each_entry(whole, visit);
        };
      });
  const SolverOptions& options = this->solver_options();
  if (options.criterion == Criterion::residual ||
      options.tolerance >= detail::boxes::BoxSample<Dim>::least_tolerance) {
    parts.make_fast = [&stated = equation(), &own, options, placement, alive = shared_] {
      return std::make_unique<detail::boxes::BoxSample<Dim>>(stated, own, options, placement.lanes,
                                                             placement.team);
    };
  }
  return DiffusionSolver(std::move(parts));
}

template <int Dim>
Footprint BoxDiffusion<Dim>::footprint(int level, int lanes, int ranks) const {
  if (box_.nodes(level) > Index{1} << 44) {
    const double part = static_cast<double>(box_.nodes(level)) / ranks;
    return {.each = 64 * part * lanes, .shared = 64 * part};
  }
  const Partition slabs = box_.slabs(level, ranks);
  const auto thinner = [](Range a, Range b) { return a.size() < b.size(); };
  const auto thickest = std::max_element(slabs.begin(), slabs.end(), thinner) - slabs.begin();
  const Grid part = grid(level, static_cast<int>(thickest), ranks);
  return this->with_outputs(
      {.each = workspace_bytes(part, lanes, equation().has_shift(), this->solver_options()),
       .shared = Tables::bytes(equation(), part),
       .preconditioner = has_model() ? workspace_bytes(part, 1, true, {}) : 0},
      level, lanes);
}

template <int Dim>
void BoxDiffusion<Dim>::prepare(int level, const Team& team) const {
  std::string fault;
  try {
    static_cast<void>(tables(level, team));
  } catch (const InvalidInput& error) {
    if (team.size() == 1) throw;
    fault = error.what();
  }
  const double finder = team.max(fault.empty() ? -1.0 : team.rank());
  if (finder >= 0) throw InvalidInput(team.from_root(fault, static_cast<int>(finder)));
  const Tables& own = tables(level, team);
  if (!is_held() && !team.any(!own.shift.empty())) equation().refuse_as_singular("the box");
  detail::StiffnessFacts whole = own.facts;
  if (!whole.held.empty()) {
    team.sum(std::span(whole.held));
    team.sum(std::span(whole.hidden));
    whole.jumps = team.sum(whole.jumps);
    whole.obtuseness = team.max(whole.obtuseness);
  }
  this->note_facts(level, whole);
}

template <int Dim>
void BoxDiffusion<Dim>::precondition(int level, const Team& team, double damping, In g,
                                     Out out) const {
  this->check_preconditioning(level, damping, g, out);
  if (!has_model()) return detail::dense::scale(out, 1 / (1 + damping), g);
  const Grid part = grid(level, team.rank(), team.size());
  detail::require_entries(g.size(), part.own_nodes(), level);
  // The cached one is taken out while in use, so that calls may overlap and a failure drops it.
  Cached cached;
  const auto swap = [&] {
    const std::lock_guard lock(shared_->mutex);
    std::swap(cached, shared_->preconditioner);
  };
  swap();
  if (cached.level != level || cached.transport != team.transport()) {
    cached = {level, team.transport(), nullptr};
    cached.model = std::make_unique<Model>(part, fixed_, mean_shift_, team);
  }
  if (!cached.model->apply(damping, g, out)) return detail::dense::scale(out, 1 / (1 + damping), g);
  swap();
}

}  // namespace detail

/// The bundled PDE on a box, for distributed, boundary or well controls.
template <class Controls, int Dim = std::remove_cvref_t<Controls>::dimension>
requires requires(const Controls& controls) {
  { controls.mesh() } -> std::convertible_to<Box<Dim>>;
  { controls.action() } -> std::convertible_to<detail::ControlAction<Dim>>;
}
detail::BoxDiffusion<Dim> lognormal_diffusion(
    const Controls& controls, std::type_identity_t<DiffusionOptions<Dim>> options = {},
    const SolverOptions& solver = {}) {
  return {controls.mesh(), controls.action(), std::move(options), solver};
}

#if defined(MLSGD_COMPILED)
extern template class detail::BoxDiffusion<1>;
extern template class detail::BoxDiffusion<2>;
extern template class detail::BoxDiffusion<3>;
#endif

}  // namespace mlsgd
