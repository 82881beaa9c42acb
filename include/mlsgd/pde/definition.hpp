#pragma once

#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/fem/well_loads.hpp>
#include <mlsgd/linalg/solver_options.hpp>
#include <mlsgd/mesh/node_parts.hpp>
#include <mlsgd/pde/stages.hpp>
#include <mlsgd/pde/terms/tabulator.hpp>

namespace mlsgd::detail::diffusion {

/// What a level's memory goes by, quickly and for any level.
struct Sizes {
  double nodes = 0, cells = 0;
  double edges = 0, mass_edges = 0;  ///< Of the two graphs.
  double table_bytes = 0, output_bytes = 0;
  double term_bytes = 0;  ///< The share of the first that varying terms take.
  double evaluated = 0;   ///< The doubles that a solver holds for a lane's terms.
};

/// What holds of an equation on all its levels.
struct Properties {
  std::string name = "lognormal_diffusion";
  Timeline time;
  SolverOptions solver;
  double datum = 0;
  int dimension = 0, fields = 1;
  Index parameters = 0;
  bool on_box = false, has_wells = false, acts_everywhere = false, has_loss = false;
  bool field_on_cells = false, changes_shape = false;
  bool is_invariant = false;  ///< Whether it has time, and its matrices do not change in it.
  /// The moment at which its data are typical.
  std::vector<double> usual_parameters;
  double usual_time = 0;

  [[nodiscard]] Moment usual() const { return {usual_parameters, usual_time}; }
};

/// The bundled equation as it was stated, without its dimension. It keeps each level's tables.
class Definition : public Properties {
 public:
  explicit Definition(Properties properties = {}) : Properties(std::move(properties)) {}
  virtual ~Definition() = default;

  [[nodiscard]] virtual stepping::Outline outline(int level) const = 0;
  [[nodiscard]] virtual Index inputs(int level) const = 0;
  [[nodiscard]] virtual Sizes sizes(int level) const = 0;
  [[nodiscard]] virtual Partition partition(int level, int ranks) const = 0;
  [[nodiscard]] virtual std::vector<std::string> warnings(int level) const = 0;
  /// Of the nodes of level 0.
  [[nodiscard]] virtual std::vector<Point<3>> places() const = 0;

  [[nodiscard]] virtual std::vector<Signal> signals() const { return {}; }

  /// Those that all samples share.
  [[nodiscard]] const std::shared_ptr<const LevelTables>& tables(int level) const {
    return tables_.get(level,
                       [&] { return std::make_shared<const LevelTables>(tabulate(level, {})); });
  }
  [[nodiscard]] const std::shared_ptr<const OutputTables>& outputs(int level) const {
    return outputs_.get(
        level, [&] { return std::make_shared<const OutputTables>(tabulate_outputs(level, {})); });
  }

  /// The input only counts where it changes the shape.
  [[nodiscard]] Level level_for(int level, std::span<const double> input) const {
    if (!changes_shape) return {tables(level), outputs(level)};
    return {std::make_shared<const LevelTables>(tabulate(level, input.last(parameters))),
            std::make_shared<const OutputTables>(tabulate_outputs(level, input.last(parameters)))};
  }

  /// For the warnings.
  void note(int level, const StiffnessFacts& found) const {
    const std::lock_guard lock(mutex_);
    facts_.at(level) = found;
  }
  [[nodiscard]] StiffnessFacts facts(int level) const {
    const std::lock_guard lock(mutex_);
    return facts_.at(level);
  }

 protected:
  /// Without parameters, for all samples.
  [[nodiscard]] virtual LevelTables tabulate(int level, std::span<const double> own) const = 0;
  [[nodiscard]] virtual OutputTables tabulate_outputs(int level,
                                                      std::span<const double> own) const = 0;

 private:
  mutable LazyLevels<std::shared_ptr<const LevelTables>> tables_;
  mutable LazyLevels<std::shared_ptr<const OutputTables>> outputs_;
  mutable std::mutex mutex_;
  mutable std::array<StiffnessFacts, max_level + 1> facts_;
};

/// A mesh and a control, with the mesh's type erased.
template <int Dim>
struct Setting {
  std::shared_ptr<const Domain<Dim>> domain;
  ControlAction<Dim> action;
  std::function<Partition(int level, int ranks)> partition;
  std::function<void(int level, Callback<Index, Index, double>)>
      wells{};  ///< Empty for other controls.
  Index simplices_in_a_cell = 1;

  template <MeshHierarchy M>
  Setting(const M& mesh, ControlAction<Dim> control)
      : domain(std::make_shared<DomainOf<M>>(mesh)),
        action(std::move(control)),
        partition([mesh](int level, int ranks) { return node_parts(mesh, level, ranks); }),
        simplices_in_a_cell(mesh.simplices(0) / mesh.cells(0)) {
    if (const auto* at = std::get_if<AtWells<Dim>>(&action))
      wells = [mesh, own = *at](int level, auto visit) {
        visit_well_loads(mesh, own, level, visit);
      };
  }
};

/// An equation in which nothing varies but the fields, or the usual moment of another.
template <int Dim>
class Definer : public Definition {
 public:
  [[gnu::cold]] Definer(Setting<Dim> setting, std::shared_ptr<const Equation<Dim>> equation,
                        const SolverOptions& options);

  const std::shared_ptr<const Equation<Dim>> typical;
  /// Whether parameters change nothing but the load and, evenly, the mean.
  bool keeps_pattern = true;

  [[nodiscard]] stepping::Outline outline(int level) const override;
  [[nodiscard]] Index inputs(int level) const override {
    const Domain<Dim>& domain = *setting_.domain;
    const Index field =
        field_on_cells ? domain.cells(level) / setting_.simplices_in_a_cell : domain.nodes(level);
    return fields * std::min(field, too_many >> 2) + parameters;
  }
  [[nodiscard]] Sizes sizes(int level) const override;
  [[nodiscard]] Partition partition(int level, int ranks) const override {
    return setting_.partition(level, ranks);
  }
  [[nodiscard]] std::vector<std::string> warnings(int level) const override;
  [[nodiscard]] std::vector<Point<3>> places() const override {
    std::vector<Point<3>> all(setting_.domain->nodes(0));
    for (Index i = 0; i < std::ssize(all); ++i) all[i] = widened(setting_.domain->point(0, i));
    return all;
  }

  /// Empty tables stand for the typical equation's.
  [[nodiscard]] virtual Changes changes(int /*level*/) const { return {}; }

 protected:
  [[nodiscard]] LevelTables tabulate(int level, std::span<const double> own) const override;
  [[nodiscard]] OutputTables tabulate_outputs(int level,
                                              std::span<const double> own) const override;

  [[nodiscard]] Tabulator<Dim> tabulator(const Equation<Dim>& equation, int level) const {
    if (!has_wells) return {equation, level, nullptr};
    return {equation, level, [this, level](auto visit) { setting_.wells(level, visit); }};
  }

  /// Says where nothing holds a steady state. Empty if all is held.
  [[nodiscard]] std::string loose_part(const LevelTables& tables, int level) const;

  Setting<Dim> setting_;
  std::vector<Output> declared_;
};

template <int Dim>
Definer<Dim>::Definer(Setting<Dim> setting, std::shared_ptr<const Equation<Dim>> equation,
                      const SolverOptions& options)
    : typical(std::move(equation)),
      setting_(std::move(setting)),
      declared_(OutputTabulator<Dim>::declared(*typical)) {
  validate(options);
  solver = options;
  datum = typical->datum;
  dimension = Dim;
  fields = typical->medium.fields;
  on_box = typical->domain->is_box;
  has_wells = setting_.wells != nullptr;
  acts_everywhere = typical->acts_everywhere();
  has_loss = typical->medium.weight.constant() != 0.0;
}

template <int Dim>
stepping::Outline Definer<Dim>::outline(int level) const {
  using stepping::Change;
  const Index nodes = setting_.domain->nodes(level);
  stepping::Outline found{
      .nodes = nodes,
      .inputs = inputs(level),
      .controls = has_wells ? std::ssize(std::get<AtWells<Dim>>(setting_.action).centres) : nodes,
      .outputs = declared_,
      .has_loss = has_loss,
      .is_linear = true,
      .takes_nodal_weights = time.is_steady(),
      .changes_shape = changes_shape};
  for (std::size_t k = 0; k < declared_.size(); ++k) {
    const Change kind = declared_[k].affine ? Change::linear : Change::extreme;
    found.changes.push_back(typical->options.outputs[k].change ? kind : Change::none);
  }
  // A series gains digits cheaply, so it leaves the tolerance to the solves.
  constexpr double series_share = 0.1;
  if (is_invariant && has_wells &&
      std::all_of(declared_.begin(), declared_.end(), std::mem_fn(&Output::affine)))
    found.series_tolerance = series_share * solver.tolerance;
  return found;
}

template <int Dim>
Sizes Definer<Dim>::sizes(int level) const {
  const Domain<Dim>& domain = *setting_.domain;
  Sizes found{static_cast<double>(domain.nodes(level)), static_cast<double>(domain.cells(level)),
              domain.edges(level, true), domain.edges(level, false)};
  const double nodes = found.nodes, matrix = 8 * (nodes + found.mass_edges);
  const double couplings = on_box ? Dim : Dim * (Dim + 1) / 2;
  const auto* const wells = std::get_if<AtWells<Dim>>(&setting_.action);
  // A wide well reaches so far.
  const double reach =
      wells != nullptr ? std::min(std::pow(14 * wells->width, Dim) / domain.measure, 1.0) : 0;
  found.table_bytes =
      domain.bytes(level) + (on_box ? 8 * nodes + 4 * (found.edges + found.mass_edges) : 0) +
      (4 * (Dim + 1) + 12 * couplings + (fields > 1 ? 1 : 0)) * found.cells +
      (1 + (typical->has_load() ? 8 : 0) + (typical->has_shift() ? 16 : 0)) * nodes +
      (has_loss ? matrix + 16 * nodes : 0) +
      (wells != nullptr ? 9 * reach * nodes * std::ssize(wells->centres) : matrix + 8 * nodes);
  for (const StateOutput<Dim>& output : typical->options.outputs)
    found.output_bytes += output.kind == OutputKind::at ? 200.0 * output.points.size() : 16 * nodes;
  return found;
}

template <int Dim>
std::vector<std::string> Definer<Dim>::warnings(int level) const {
  return typical->warnings(level, facts(level));
}

template <int Dim>
LevelTables Definer<Dim>::tabulate(int level, std::span<const double> /*own*/) const {
  LevelTables found = tabulator(*typical, level).tables(has_loss, false);
  if (const std::string loose = loose_part(found, level); !loose.empty())
    typical->refuse_as_singular(loose);
  return found;
}

template <int Dim>
OutputTables Definer<Dim>::tabulate_outputs(int level, std::span<const double> /*own*/) const {
  return declared_.empty() ? OutputTables() : tabulator(*typical, level).output_tables();
}

template <int Dim>
std::string Definer<Dim>::loose_part(const LevelTables& tables, int level) const {
  const std::vector<Id> part = unstructured::Traversal(*tables.shape.graph).part;
  std::vector<bool> held(part.size());
  for (const FixedNode& fixed : tables.fixed) held[part[fixed.node]] = true;
  for (Index i = 0; i < std::ssize(tables.shift.constant); ++i) {
    if (tables.shift.constant[i] > 0) held[part[i]] = true;
  }
  for (const Tabulated::Part& term : tables.shift.parts) {
    if (term.afresh) return "";
    for (const Id node : term.fixed.places) held[part[node]] = true;
  }
  for (const Id root : part) {
    if (held[root]) continue;
    const Domain<Dim>& domain = *setting_.domain;
    if (*std::max_element(part.begin(), part.end()) == 0) return on_box ? "the box" : "the mesh";
    return "the part of the mesh that holds " + domain.describe(domain.point(level, root));
  }
  return "";
}

/// Of an equation that `lognormal_diffusion` takes.
template <int Dim>
std::shared_ptr<const Definer<Dim>> define(Setting<Dim> setting, DiffusionOptions<Dim> equation,
                                           const SolverOptions& solver,
                                           const Function<Dim>& field_mean) {
  auto stated = std::make_shared<const Equation<Dim>>(setting.domain, setting.action,
                                                      std::move(equation), field_mean);
  return std::make_shared<const Definer<Dim>>(std::move(setting), std::move(stated), solver);
}

#if defined(MLSGD_COMPILED)
#define MLSGD_DEFINITIONS(prefix, Dim)                                                   \
  prefix class Definer<Dim>;                                                             \
  prefix std::shared_ptr<const Definer<Dim>> define(Setting<Dim>, DiffusionOptions<Dim>, \
                                                    const SolverOptions&, const Function<Dim>&);
MLSGD_DEFINITIONS(extern template, 1)
MLSGD_DEFINITIONS(extern template, 2)
MLSGD_DEFINITIONS(extern template, 3)
#endif

}  // namespace mlsgd::detail::diffusion
