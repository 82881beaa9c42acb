#pragma once

#include <mlsgd/pde/equation/log_conductivity.hpp>
#include <mlsgd/pde/varying/integrals.hpp>
#include <mlsgd/pde/varying/options.hpp>
#include <mlsgd/pde/varying/tables.hpp>

namespace mlsgd::detail::varied {

/// A varying equation as it was given, on a mesh whose type is erased.
template <int Dim>
struct Stated {
  std::shared_ptr<const Domain<Dim>> domain;
  ControlAction<Dim> action;
  DiffusionOptions<Dim> equation;
  VaryingOptions<Dim> options;
  std::function<blocks::Parents(int level)> parents;
  std::function<WellEntries(int level)> wells;  ///< Empty for other controls.
  std::function<std::span<const double>(int level)> weights;
  Index simplices_in_a_cell = 1;
};

/// Makes the LevelTables of a level.
template <int Dim>
class Tabulator {
  using Slots = std::vector<Slot<Dim>>;
  using Own = std::optional<Function<Dim>> Material<Dim>::*;

 public:
  /// `typical` is the equation at the moment `usual`. It gives all that does not vary: materials,
  /// parts of the boundary, the datum and the outputs' places. It refers to `stated`.
  Tabulator(const Stated<Dim>& stated, std::shared_ptr<const Equation<Dim>> typical,
            const Moment& usual, int level)
      : stated_(stated),
        given_(stated.equation),
        typical_(std::move(typical)),
        usual_(usual),
        domain_(*stated.domain),
        level_(level),
        nodes_(domain_.nodes(level)) {}

  StiffnessFacts facts;

  [[gnu::cold]] LevelTables tables(double value_bytes) {
    constexpr Index most_nodes = Index{1} << 27;  // Their cells are still numbered by an Id.
    require<MemoryExceeded>(nodes_ * typical_->medium.fields <= most_nodes,
                            "level {} exceeds the limit of {} nodes", level_, most_nodes);
    out_.nodes = nodes_;
    out_.corners = Dim + 1;
    out_.across = std::pow(static_cast<double>(nodes_), 1.0 / Dim);
    out_.parameters = std::ssize(stated_.options.parameters);
    out_.inputs = typical_->medium.fields * field_size() + out_.parameters;
    if (!stated_.wells || has_loss())
      out_.graph = std::make_unique<unstructured::EdgeGraph>(domain_.graph(level_));
    integrals_ = std::make_shared<const Integrals<Dim>>(typical_, level_, out_.graph.get());
    add_stiffness();
    add_loads();
    add_prescribed();
    add_control();
    if (has_loss()) add_misfit();
    add_outputs();
    if (!stated_.options.time.is_steady()) add_time();
    out_.shape.find_hierarchy(
        value_bytes, [&](int depth) { return stated_.parents(level_ - depth); }, "domain");
    return std::move(out_);
  }

 private:
  [[nodiscard]] Patch<Dim> patch() const {
    return {.domain = &domain_, .level = level_, .graph = out_.graph.get()};
  }
  [[nodiscard]] bool has_loss() const {
    return varies(given_.weight) != Varies::never || typical_->medium.weight.constant() != 0.0;
  }
  [[nodiscard]] Index field_size() const {
    return stated_.options.field_on_cells ? domain_.cells(level_) / stated_.simplices_in_a_cell
                                          : nodes_;
  }

  [[nodiscard]] Integrator<Dim> by(std::vector<double> (Integrals<Dim>::*way)(const Slots&)
                                       const) const {
    return [integrals = integrals_, way](const Slots& slots) { return (*integrals.*way)(slots); };
  }

  /// Fixed data are checked point by point, and the others once they have been added up.
  static Function<Dim> not_negative(const Function<Dim>& data, const std::string& name) {
    if (data.traits().variation || data.constant() >= 0.0) return data;
    return Function<Dim>([=](const Point<Dim>& x) { return data.not_negative_at(x, name); })
        .with(data.traits());
  }

  /// A `name` is for data that must not be negative.
  [[nodiscard]] Pieces<Dim> by_material(const Function<Dim>& usual, Own own,
                                        const std::string& name = "") const {
    Slot<Dim> slot{usual};
    bool differs = false;
    for (const auto& [key, material] : given_.materials) {
      slot.push_back((material.*own).value_or(usual));
      differs = differs || (material.*own).has_value();
    }
    slot.resize(differs ? slot.size() : 1);
    for (Function<Dim>& data : slot) data = name.empty() ? data : not_negative(data, name);
    return pieces_of(slot, domain_);
  }

  [[nodiscard]] Pieces<Dim> by_part(Condition kind, bool ambient = false) const {
    Slot<Dim> slot;
    for (const auto& part : typical_->boundary.parts) {
      const auto side = given_.boundary.find(part.name.substr(part.name.find('.') + 1));
      const bool counts = part.condition.kind == kind && side != given_.boundary.end();
      slot.push_back(!counts                       ? 0.0
                     : ambient                     ? side->second.ambient
                     : kind == Condition::transfer ? not_negative(side->second.data, part.name)
                                                   : side->second.data);
    }
    return pieces_of(slot, domain_);
  }

  [[nodiscard]] Pieces<Dim> less_datum(Pieces<Dim> pieces) const {
    if (typical_->datum != 0) pieces.push_back({{-typical_->datum}});
    return pieces;
  }

  /// The matrix has an edge only where a cell couples its ends.
  void add_stiffness() {
    const double unit = std::exp(typical_->log_unit);
    std::vector<std::array<Id, 2>> ends;
    out_.cells.reserve(domain_.cells(level_));
    facts = typical_->stiffness(patch(), [&](const Element<Dim>& cell, const CellStiffness& found) {
      LevelTables::Cell& own = out_.cells.emplace_back();
      for (int a = 0, edge = 0; a <= Dim; ++a) {
        own.inputs[a] = static_cast<Id>(found.field * field_size() +
                                        (stated_.options.field_on_cells
                                             ? cell.number / stated_.simplices_in_a_cell
                                             : cell.nodes[a]));
        for (int b = 0; b < a; ++b, ++edge) {
          if (found.weights[edge] == 0) continue;
          own.weights[own.couplings++] = unit * found.weights[edge];
          ends.push_back({static_cast<Id>(cell.nodes[a]), static_cast<Id>(cell.nodes[b])});
        }
      }
    });
    blocks::Pattern& pattern = out_.shape.pattern;
    pattern.graph = blocks::EdgeGraph::from_pairs(static_cast<Id>(nodes_), [&](const auto& join) {
      for (const auto& [a, b] : ends) join(a, b);
    });
    pattern.dimension = Dim;
    out_.shape.symmetric = true;
    auto next = ends.begin();
    for (LevelTables::Cell& cell : out_.cells) {
      for (int k = 0; k < cell.couplings; ++k, ++next)
        cell.edges[k] = pattern.graph.edge((*next)[0], (*next)[1]);
    }
    mean_changes_ = changes_of(by_material(given_.mean, &Material<Dim>::mean));
    out_.log_factors = {std::ssize(out_.cells), "the field's mean"};
    tabulate<Dim>(out_.log_factors, {&mean_changes_}, by(&Integrals<Dim>::cell_means));
  }

  /// By how much they differ from what they are at the usual moment.
  [[nodiscard]] Pieces<Dim> changes_of(const Pieces<Dim>& pieces) const {
    Pieces<Dim> changes;
    for (Piece<Dim> piece : pieces) {
      if (piece.varies == Varies::never) continue;
      const double usual = piece.factor ? piece.factor(usual_) : 1;
      if (piece.shapes_at) {
        changes.push_back(
            {piece.shapes_at(usual_), Varies::never, [usual](auto&) { return -usual; }});
      } else {
        piece.factor = [usual, own = piece.factor](const Moment& at) {
          return own ? own(at) - usual : 0;
        };
      }
      changes.push_back(std::move(piece));
    }
    return changes;
  }

  void add_inflow(Tabulated& load, Tabulated& shift, const Integrator<Dim>& over_facets) const {
    const Pieces<Dim> flux = by_part(Condition::flux), transfer = by_part(Condition::transfer),
                      ambient = less_datum(by_part(Condition::transfer, true));
    tabulate<Dim>(load, {&flux}, over_facets);
    tabulate<Dim>(load, {&transfer, &ambient}, over_facets);
    tabulate<Dim>(shift, {&transfer}, over_facets);
  }

  void add_loads() {
    const Pieces<Dim> source = by_material(given_.source, &Material<Dim>::source),
                      reaction =
                          by_material(given_.reaction, &Material<Dim>::reaction, "the reaction");
    const Integrator<Dim> over_cells = by(&Integrals<Dim>::over_cells);
    out_.load = {nodes_, "a source, a flux or an ambient value"};
    out_.shift = {nodes_, "the reaction or a transfer", true};
    tabulate<Dim>(out_.load, {&source}, over_cells);
    if (typical_->datum != 0) tabulate<Dim>(out_.load, {&reaction}, over_cells, -typical_->datum);
    tabulate<Dim>(out_.shift, {&reaction}, over_cells);
    add_inflow(out_.load, out_.shift, [integrals = integrals_, typical = typical_](auto& slots) {
      return integrals->over_facets(slots, typical->boundary);
    });
  }

  void add_prescribed() {
    const Pieces<Dim> values = less_datum(by_part(Condition::value));
    out_.fixed = typical_->fixed_nodes(patch());
    out_.prescribed = {std::ssize(out_.fixed), "a boundary value"};
    tabulate<Dim>(out_.prescribed, {&values}, by(&Integrals<Dim>::prescribed));
    out_.is_lifted = typical_->is_lifted() || out_.prescribed.varies != Varies::never;
    out_.shape.pattern.held.resize(nodes_);
    for (const FixedNode& fixed : out_.fixed) out_.shape.pattern.held[fixed.node] = 1;
    if (!out_.fixed.empty() || !out_.shift.parts.empty()) return;
    if (stated_.options.time.is_steady()) typical_->refuse_as_singular("the domain");
    require(stated_.options.initial.has_value(),
            "time.initial: there is no steady state to start from, since the domain has only flux "
            "conditions and no reaction. Give the initial state");
  }

  void add_control() {
    out_.controls = std::ssize(stated_.weights(level_));
    const auto add = [&](Index control, Index node, double load) {
      if (load != 0)
        out_.control_loads.push_back({static_cast<Id>(control), static_cast<Id>(node), load});
    };
    if (stated_.wells) return stated_.wells(level_)(add);
    if (typical_->controls(Condition::value)) return;
    const NodalMatrix mass = typical_->control_mass(patch());
    for (Id i = 0; i < nodes_; ++i) {
      add(i, i, mass.diagonal[i]);
      for (Id e = out_.graph->start[i]; e < out_.graph->start[i + 1]; ++e)
        add(i, out_.graph->lower[e], mass.edges[e]), add(out_.graph->lower[e], i, mass.edges[e]);
    }
  }

  void add_misfit() {
    const Pieces<Dim> weight = by_material(given_.weight, &Material<Dim>::weight, "the weight"),
                      target = less_datum(pieces_of<Dim>({given_.target}, domain_));
    out_.mass = {nodes_ + out_.graph->edges(), "the weight", true};
    out_.moments = {nodes_, "the target"};
    out_.offset = {1, "the target"};
    tabulate<Dim>(out_.mass, {&weight}, by(&Integrals<Dim>::mass));
    tabulate<Dim>(out_.moments, {&weight, &target}, by(&Integrals<Dim>::over_cells));
    tabulate<Dim>(out_.offset, {&weight, &target, &target}, by(&Integrals<Dim>::total), 0.5);
  }

  void add_time() {
    const Pieces<Dim> storage = by_material(given_.storage, &Material<Dim>::storage, "the storage");
    out_.storage = {nodes_, "the storage", true};
    tabulate<Dim>(out_.storage, {&storage}, by(&Integrals<Dim>::over_cells));
    if (!stated_.options.initial) return;
    const Pieces<Dim> initial = less_datum(pieces_of<Dim>({*stated_.options.initial}, domain_));
    tabulate<Dim>(out_.initial.emplace(Tabulated{nodes_, "the initial state"}), {&initial},
                  by(&Integrals<Dim>::interpolated));
  }

  void add_outputs() {
    OutputTabulator<Dim> tabulator(*typical_, level_,
                                   stated_.wells ? stated_.wells(level_) : nullptr);
    out_.outputs = tabulator.table();
    for (const StateOutput<Dim>& output : typical_->options.outputs) {
      out_.flows.resize(out_.flows.size() + std::max<std::size_t>(output.points.size(), 1));
      if (output.kind == OutputKind::flow) out_.flows.back() = flow(tabulator.outlet(output));
    }
    for (std::size_t e = 0; e < out_.flows.size(); ++e) {
      if (!out_.flows[e] && !out_.outputs[e].controls.empty()) return add_well_faces();
    }
  }

  [[nodiscard]] LevelTables::Flow flow(typename OutputTabulator<Dim>::Outlet outlet) const {
    LevelTables::Flow found;
    const std::vector<double>& shares = outlet.shares;
    for (Index node = 0; node < nodes_; ++node) {
      if (shares[node] != 0) found.shares.push_back({node, shares[node]});
    }
    out_.shape.pattern.graph.for_each_edge([&](Id edge, Id high, Id low) {
      if (shares[high] != shares[low])
        found.edges.push_back({edge, high, low, shares[high] - shares[low]});
    });
    Slot<Dim> is_open;
    for (const auto& part : outlet.named.parts)
      is_open.push_back(part.condition.kind == Condition::value ? 0.0 : 1.0);
    found.open = SparseValues(integrals_->over_facets({is_open}, outlet.named)).places;
    found.load = found.shift = {std::ssize(found.open), "a flux or a transfer"};
    add_inflow(found.load, found.shift,
               [integrals = integrals_, named = std::move(outlet.named),
                open = found.open](const Slots& slots) {
                 const std::vector<double> all = integrals->over_facets(slots, named);
                 std::vector<double> own(open.size());
                 for (std::size_t k = 0; k < own.size(); ++k) own[k] = all[open[k]];
                 return own;
               });
    return found;
  }

  /// The head in a well goes by the conductivity at its centre.
  void add_well_faces() {
    const std::vector<Point<Dim>>& centres = std::get<AtWells<Dim>>(stated_.action).centres;
    const std::vector<Location<Dim>> coarsest = domain_.locate(0, centres),
                                     cells = domain_.locate(level_, centres);
    std::vector<int> materials;
    for (std::size_t w = 0; w < centres.size(); ++w)
      materials.push_back(
          typical_->medium.material_at({.origin = coarsest[w].cell}, centres[w], false));
    out_.log_factors_at_wells = {std::ssize(centres), "the field's mean"};
    tabulate<Dim>(out_.log_factors_at_wells, {&mean_changes_},
                  [centres, materials](const Slots& slots) {
                    std::vector<double> values(centres.size());
                    for (std::size_t w = 0; w < centres.size(); ++w)
                      values[w] = Integrals<Dim>::product(slots, materials[w], centres[w]);
                    return values;
                  });
    for (std::size_t e = 0; stated_.options.field_on_cells && e < out_.flows.size(); ++e) {
      for (OutputEntry::ControlTerm& term : out_.outputs[e].controls) {
        const Index field = typical_->medium.kinds[materials[term.entry]].field;
        if (!out_.flows[e]) term.factor = {{{field * field_size() + cells[term.entry].cell, -1}}};
      }
    }
  }

  const Stated<Dim>& stated_;
  const DiffusionOptions<Dim>& given_;
  std::shared_ptr<const Equation<Dim>> typical_;
  Moment usual_;
  const Domain<Dim>& domain_;
  int level_;
  Index nodes_;
  LevelTables out_;
  std::shared_ptr<const Integrals<Dim>> integrals_;
  Pieces<Dim> mean_changes_;
};

}  // namespace mlsgd::detail::varied
