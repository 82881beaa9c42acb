#pragma once

#include <mlsgd/core/catalog.hpp>
#include <mlsgd/mesh/coarser.hpp>
#include <mlsgd/pde/box_preconditioner.hpp>
#include <mlsgd/pde/box_samples.hpp>
#include <mlsgd/pde/method.hpp>

namespace mlsgd::detail::diffusion {

/// The matrix-free kernel, for a definition on a box that `keeps_pattern`.
template <int Dim>
class BoxMethod final : public Method {
 public:
  [[gnu::cold]] BoxMethod(std::shared_ptr<const Definer<Dim>> stated, const Box<Dim>& box,
                          Restate restate)
      : Method(stated, std::move(restate)), definer_(*stated), box_(box) {
    probe();
  }

  [[nodiscard]] std::unique_ptr<stepping::Samples<float>> in_float(
      const Placement& placement, const stepping::TimeGrid& time_grid) const override;

  /// Lanes are faster while a batch stays in the cache. In 1D nothing else fills a vector.
  [[nodiscard]] int lanes(int level, Index /*samples*/) const override {
    return Dim == 1 || box_.nodes(level) <= most_nodes_in_lanes ? simd::width : 1;
  }

  [[nodiscard]] int max_ranks(int level) const override {
    const Index ranks = std::min(box_.nodes(level) >> 14, box_.cells(level, Dim - 1) / 4);
    return Dim == 1 ? 1 : static_cast<int>(std::clamp<Index>(ranks, 1, 1 << 20));
  }

  [[nodiscard, gnu::cold]] Footprint footprint(const stepping::TimeGrid& time_grid, int level,
                                               int lanes, int ranks) const override;

  /// What one rank finds wrong with the data, all ranks throw.
  [[gnu::cold]] void prepare(int level, const Team& team) const override;

  bool apply_model(int level, const Team& team, double damping, In g, Out out) const override;

 private:
  using Tables = boxes::BoxTables<Dim>;
  using Grid = boxes::BoxGrid<Dim>;
  using Model = boxes::BoxPreconditioner<Dim>;

  static constexpr Index most_nodes_in_lanes = 5000;

  struct Cached {
    int level = -1;
    const Transport* transport = nullptr;
    std::unique_ptr<Model> model;
  };

  [[nodiscard]] const Equation<Dim>& equation() const { return *definer_.typical; }
  [[nodiscard]] bool suits_float() const {
    return definer_.solver.criterion == Criterion::residual ||
           definer_.solver.tolerance >= boxes::BoxKernel<Dim>::least_tolerance;
  }
  [[nodiscard]] const Changes& changes(int level) const {
    return changes_.get(level, [&] { return definer_.changes(level); });
  }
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
      const DomainOf<Box<Dim>> domain(coarser.box);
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
    boxes::GridShape shape = grid.shape(fixed_, lanes);
    const auto sheet = static_cast<double>(grid.sheet_nodes());
    double extra = 65536 + boxes::LayerSums::bytes(grid.own.size());
    if (const auto* at = std::get_if<AtWells<Dim>>(&equation().action))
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

  const Definer<Dim>& definer_;
  Box<Dim> box_;
  std::array<bool, 6> fixed_ = boxes::fixed_sides(equation());
  double mean_shift_ = 0;
  mutable std::mutex mutex_;
  mutable Catalog<LazyLevels<Tables>> tables_;  ///< By rank and team size.
  mutable LazyLevels<Changes> changes_;
  mutable Cached preconditioner_;
};

template <int Dim>
auto BoxMethod<Dim>::tables(int level, const Team& team) const -> const Tables& {
  std::unique_lock lock(mutex_);
  LazyLevels<Tables>& levels = tables_[{team.rank(), team.size()}];
  lock.unlock();
  return levels.get(level, [&] {
    require<MemoryExceeded>(box_.nodes(level) < too_many, "level {} has too many nodes", level);
    const Grid part = grid(level, team.rank(), team.size());
    return Tables(equation(), part, part.patch(*equation().domain));
  });
}

template <int Dim>
std::unique_ptr<stepping::Samples<float>> BoxMethod<Dim>::in_float(
    const Placement& placement, const stepping::TimeGrid& /*time_grid*/) const {
  if (!suits_float()) return nullptr;
  return std::make_unique<boxes::BoxSamples<Dim>>(
      equation(), tables(placement.level, placement.team), changes(placement.level),
      definer_.outputs(placement.level), definer_.parameters, definer_.solver, placement);
}

template <int Dim>
Footprint BoxMethod<Dim>::footprint(const stepping::TimeGrid& time_grid, int level, int lanes,
                                    int ranks) const {
  if (box_.nodes(level) > Index{1} << 44) {
    const double part = static_cast<double>(box_.nodes(level)) / ranks;
    return {.each = 64 * part * lanes, .shared = 64 * part};
  }
  const Partition slabs = box_.slabs(level, ranks);
  const auto thinner = [](Range a, Range b) { return a.size() < b.size(); };
  const auto thickest = std::max_element(slabs.begin(), slabs.end(), thinner) - slabs.begin();
  const Grid part = grid(level, static_cast<int>(thickest), ranks);
  const Sizes sizes = definer_.sizes(level);
  const double reading = equation().options.outputs.empty()
                             ? 0
                             : (8 * lanes + (definer_.has_wells ? 0 : 24)) * sizes.nodes;
  Footprint bytes{.each = workspace_bytes(part, lanes, equation().has_shift(), definer_.solver) +
                          reading + 8 * lanes * sizes.evaluated,
                  .shared = Tables::bytes(equation(), part) + sizes.output_bytes + sizes.term_bytes,
                  .preconditioner = has_model() ? workspace_bytes(part, 1, true, {}) : 0,
                  .in_double = precise_bytes(time_grid, level),
                  .shared_in_double = sizes.table_bytes};
  if (suits_float()) return bytes;
  return {bytes.in_double, bytes.shared + bytes.shared_in_double, bytes.preconditioner};
}

template <int Dim>
void BoxMethod<Dim>::prepare(int level, const Team& team) const {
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
  static_cast<void>(changes(level));
  static_cast<void>(definer_.outputs(level));
  StiffnessFacts whole = own.facts;
  if (!whole.held.empty()) {
    team.sum(std::span(whole.held));
    team.sum(std::span(whole.hidden));
    whole.jumps = team.sum(whole.jumps);
    whole.obtuseness = team.max(whole.obtuseness);
  }
  definer_.note(level, whole);
}

template <int Dim>
bool BoxMethod<Dim>::apply_model(int level, const Team& team, double damping, In g, Out out) const {
  if (!has_model()) return false;
  const Grid part = grid(level, team.rank(), team.size());
  require_entries(g.size(), part.own_nodes(), level);
  // The cached one is taken out while in use, so that calls may overlap and a failure drops it.
  Cached cached;
  const auto swap = [&] {
    const std::lock_guard lock(mutex_);
    std::swap(cached, preconditioner_);
  };
  swap();
  if (cached.level != level || cached.transport != team.transport()) {
    cached = {level, team.transport(), nullptr};
    cached.model = std::make_unique<Model>(part, fixed_, mean_shift_, team);
  }
  if (!cached.model->apply(damping, g, out)) return false;
  swap();
  return true;
}

template <int Dim>
std::shared_ptr<const Method> on_lattices(std::shared_ptr<const Definer<Dim>> definition,
                                          const Box<Dim>& box, Restate restate) {
  return std::make_shared<const BoxMethod<Dim>>(std::move(definition), box, std::move(restate));
}

/// `state(box)` gives the equation's method on any box.
template <int Dim>
Restate on_coarser_box(const Box<Dim>& box, bool field_on_cells,
                       std::function<std::shared_ptr<const Method>(const Box<Dim>&)> state) {
  return [=] {
    return on_coarser_mesh(box, field_on_cells, [&](const Box<Dim>& coarse) {
      std::shared_ptr<const Method> method = state(coarse);
      method->prepare(0, {});
      return method;
    });
  };
}

#if defined(MLSGD_COMPILED)
#define MLSGD_BOX_METHODS(prefix, Dim)                                                  \
  prefix std::shared_ptr<const Method> on_lattices(std::shared_ptr<const Definer<Dim>>, \
                                                   const Box<Dim>&, Restate);
MLSGD_BOX_METHODS(extern template, 1)
MLSGD_BOX_METHODS(extern template, 2)
MLSGD_BOX_METHODS(extern template, 3)
#endif

}  // namespace mlsgd::detail::diffusion
