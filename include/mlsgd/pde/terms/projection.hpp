#pragma once

#include <mlsgd/linalg/galerkin.hpp>
#include <mlsgd/pde/terms/tables.hpp>

namespace mlsgd::detail::diffusion {

/// A linear map between two tables' vectors.
using TableMap = std::function<std::vector<double>(const std::vector<double>&)>;

/// into += map(from), at any moment.
inline void add_mapped(Tabulated& into, const Tabulated& from, const TableMap& map) {
  const auto of_sparse = [map, size = from.size](const SparseValues& sparse) {
    std::vector<double> all(size);
    for (std::size_t k = 0; k < sparse.places.size(); ++k) all[sparse.places[k]] = sparse.values[k];
    return map(all);
  };
  into.varies = into.varies | from.varies;
  if (!from.constant.empty()) into.add(map(from.constant));
  for (Tabulated::Part part : from.parts) {
    if (part.afresh) {
      part.afresh = std::make_shared<Tabulated::Afresh>(
          [of_sparse, own = part.afresh](const Moment& at) { return of_sparse(*own->at(at)); },
          part.varies == Varies::in_time);
    } else {
      part.fixed = SparseValues(of_sparse(part.fixed));
    }
    into.parts.push_back(std::move(part));
  }
}

inline Tabulated mapped(const Tabulated& from, Index size, const TableMap& map) {
  Tabulated into{from.size > 0 ? size : 0, from.name, from.not_negative};
  add_mapped(into, from, map);
  return into;
}

inline TableMap picking(std::vector<Id> places) {
  return [places = std::move(places)](const std::vector<double>& all) {
    std::vector<double> some(places.size());
    for (std::size_t k = 0; k < some.size(); ++k) some[k] = all[places[k]];
    return some;
  };
}

inline TableMap restricting(std::shared_ptr<const Coarsening> p) {
  return [p = std::move(p)](const std::vector<double>& fine) { return p->restricted(fine); };
}

/// Makes the tables of a coarse space from those of the finer level, by Galerkin's method. The
/// random field is constant on a patch of cells around each coarse node.
class TableProjection {
 public:
  /// It refers to the tables.
  TableProjection(const LevelTables& fine, std::shared_ptr<const Coarsening> coarsening)
      : fine_(fine), p_(std::move(coarsening)), nodes_(p_->nodes()), restrict_(restricting(p_)) {}

  /// The coarse node that stands for each of the table's cells: that of most of its corners.
  static std::vector<Id> cell_owners(const StiffnessTable& table, std::span<const Id> of_nodes) {
    std::vector<Id> owners(table.cells());
    for (Index c = 0; c < table.cells(); ++c) {
      const Id* const corners = &table.nodes[c * table.corners];
      owners[c] = of_nodes[corners[c % table.corners]];
      for (int a = 1; a < table.corners; ++a) {
        for (int b = 0; b < a; ++b) {
          if (of_nodes[corners[a]] == of_nodes[corners[b]]) owners[c] = of_nodes[corners[a]];
        }
      }
    }
    return owners;
  }

  [[gnu::cold]] LevelTables tables(std::span<const Id> owners_of_cells, int dimension,
                                   bool has_wells) {
    out_.nodes = nodes_;
    out_.inputs = fine_.fields * nodes_ + fine_.parameters;
    out_.across = std::pow(static_cast<double>(nodes_), 1.0 / dimension);
    static_cast<LevelTraits&>(out_) = fine_;
    out_.shape = {nullptr, {}, fine_.shape.shifted, fine_.shape.obtuseness};
    for (const auto term : {&LevelTables::load, &LevelTables::shift, &LevelTables::storage})
      out_.*term = mapped(fine_.*term, nodes_, restrict_);
    out_.usual_hold = restrict_(fine_.usual_hold);
    if (fine_.initial) out_.initial = mapped(*fine_.initial, nodes_, picking(p_->kept));
    add_stiffness(owners_of_cells);
    add_prescribed();
    if (fine_.mass.size > 0) add_misfit();
    has_wells ? add_wells() : add_nodal_control();
    return std::move(out_);
  }

 private:
  using EdgeGraph = unstructured::EdgeGraph;

  /// A patch has one field, and one set of parameters that change its mean.
  [[nodiscard]] std::vector<std::vector<Id>> patches_of(std::span<const Id> owners) const {
    std::vector<std::uint64_t> kinds(owners.begin(), owners.end());
    for (std::uint64_t& kind : kinds) kind <<= 32;
    for (std::size_t c = 0; c < fine_.stiffness.fields.size(); ++c)
      kinds[c] |= fine_.stiffness.fields[c];
    const std::vector<Tabulated::Part>& changes = fine_.mean_changes.parts;
    for (std::size_t k = 0; fine_.mean_changes.size > 1 && k < changes.size(); ++k) {
      for (const Id cell : changes[k].fixed.places) kinds[cell] ^= std::uint64_t{256} << k % 24;
    }
    std::vector<std::vector<Id>> by_owner(nodes_), patches;
    for (Id c = 0; c < std::ssize(owners); ++c) by_owner[owners[c]].push_back(c);
    for (std::vector<Id>& cells : by_owner) {
      while (!cells.empty()) {
        const auto others =
            std::stable_partition(cells.begin(), cells.end(),
                                  [&, own = kinds[cells[0]]](Id c) { return kinds[c] == own; });
        patches.emplace_back(cells.begin(), others);
        cells.erase(cells.begin(), others);
      }
    }
    return patches;
  }

  void add_stiffness(std::span<const Id> owners) {
    const StiffnessTable& cells = fine_.stiffness;
    const auto patches = std::make_shared<const std::vector<std::vector<Id>>>(patches_of(owners));
    StiffnessTable& table = out_.stiffness = {.corners = 1, .starts = {0}};
    unstructured::PatchProduct product(*fine_.shape.graph, *p_);
    std::vector<unstructured::PatchProduct::Link> links;
    for (const std::vector<Id>& patch : *patches) {
      for (const Id cell : patch) {
        const Range own = cells.couplings_of(cell);
        for (Index k = own.begin; k < own.end; ++k) product.add(cells.edges[k], cells.weights[k]);
      }
      product.finish(links);
      table.starts.push_back(std::ssize(links));
      table.nodes.push_back(owners[patch[0]]);
      if (!cells.fields.empty()) table.fields.push_back(cells.fields[patch[0]]);
    }
    unstructured::SparserGraph sparser(static_cast<Id>(nodes_), links);
    unstructured::SparseSum weights(sparser.graph.edges());
    Index next = 0;
    for (Index& end : table.starts) {
      for (; next < end; ++next)
        sparser.add(links[next].high, links[next].low, links[next].weight, weights);
      weights.drain([&](Id edge, double weight) {
        table.edges.push_back(edge), table.weights.push_back(weight);
      });
      end = std::ssize(table.edges);
    }
    out_.shape.graph = std::make_shared<const EdgeGraph>(std::move(sparser.graph));
    const auto averages = [patches](const std::vector<double>& on_cells) {
      std::vector<double> means;
      for (const std::vector<Id>& patch : *patches) {
        double& mean = means.emplace_back();
        for (const Id cell : patch) mean += on_cells[cell] / static_cast<double>(patch.size());
      }
      return means;
    };
    out_.mean_changes = fine_.mean_changes.size > 1
                            ? mapped(fine_.mean_changes, table.cells(), averages)
                            : fine_.mean_changes;
  }

  void add_prescribed() {
    out_.shape.free.assign(nodes_, 1);
    std::vector<Id> places;
    for (const FixedNode& fixed : fine_.fixed) {
      const auto kept = std::lower_bound(p_->kept.begin(), p_->kept.end(), fixed.node);
      if (kept == p_->kept.end() || *kept != fixed.node) continue;
      out_.fixed.push_back({kept - p_->kept.begin(), fixed.value, fixed.controlled});
      out_.shape.free[out_.fixed.back().node] = 0;
      places.push_back(static_cast<Id>(&fixed - fine_.fixed.data()));
    }
    out_.prescribed = mapped(fine_.prescribed, std::ssize(places), picking(places));
  }

  void add_misfit() {
    const auto product =
        std::make_shared<const unstructured::MatrixProduct>(*fine_.pattern.graph, p_);
    out_.pattern = {product->graph, product->graph->band()};
    out_.mass = mapped(fine_.mass, nodes_ + product->graph->edges(),
                       [product](const std::vector<double>& mass) { return (*product)(mass); });
    out_.moments = mapped(fine_.moments, nodes_, restrict_);
    out_.offset = fine_.offset;
    if (fine_.near.empty()) return;
    // The coarse space misses a part of what the fine loss is expanded about.
    out_.near = picking(p_->kept)(fine_.near);
    std::vector<double> missed(fine_.nodes), slope(fine_.nodes);
    p_->interpolate(out_.near.data(), missed.data());
    dense::add(missed, -1, fine_.near);
    if (!fine_.mass.constant.empty())
      fine_.pattern.multiply([&](Index k) { return fine_.mass.constant[k]; }, missed.data(),
                             slope.data(), {0, fine_.nodes});
    out_.misfit_offset =
        fine_.misfit_offset + dense::dot(missed, slope) / 2 + dense::dot(missed, fine_.correction);
    dense::add(slope, 1, fine_.correction);
    out_.correction = restrict_(slope);
  }

  void add_wells() {
    out_.metric = fine_.metric;
    std::vector<std::vector<NodalTerm>> loads(fine_.metric.size());
    fine_.wells.for_each_entry([&](Index well, Index node, double load) {
      loads[well].push_back({node, load});
    });
    unstructured::SparseSum sum(nodes_);
    for (Index well = 0; well < std::ssize(loads); ++well) {
      for (const auto [i, load] : loads[well]) {
        for (const auto [node, weight] : p_->row(i)) sum.add(node, weight * load);
      }
      sum.sort();
      sum.drain([&](Id node, double load) { out_.wells.append(well, node, load); });
    }
    out_.control_unit = fine_.control_unit * out_.wells.normalise();
  }

  /// With a lumped mass, the coarsened control has the restricted load of the fine one.
  void add_nodal_control() {
    out_.metric = restrict_(fine_.metric);
    out_.controls_value = fine_.controls_value;
    if (!out_.pattern.graph)
      out_.pattern.graph =
          std::make_shared<const EdgeGraph>(EdgeGraph{std::vector<Id>(nodes_ + 1), {}});
    if (out_.controls_value) return;
    out_.control_unit = *std::max_element(out_.metric.begin(), out_.metric.end());
    for (const double mass : out_.metric) out_.control_mass.push_back(mass / out_.control_unit);
    out_.control_mass.resize(nodes_ + out_.pattern.graph->edges());
  }

  const LevelTables& fine_;
  std::shared_ptr<const Coarsening> p_;
  Index nodes_;
  TableMap restrict_;
  LevelTables out_;
};

}  // namespace mlsgd::detail::diffusion
