#pragma once

#include <mlsgd/pde/terms/projection.hpp>

namespace mlsgd::detail::diffusion {

/// Makes the outputs of a coarse space: the fine ones of the interpolated state. A flow is the
/// coarse equations' own residual, so that it still balances the sources.
class OutputProjection {
 public:
  /// It refers to the tables of both levels.
  OutputProjection(const LevelTables& fine, const LevelTables& coarse,
                   std::shared_ptr<const Coarsening> coarsening, bool has_wells)
      : fine_(fine),
        coarse_(coarse),
        p_(std::move(coarsening)),
        has_wells_(has_wells),
        sum_(coarse.nodes) {}

  [[gnu::cold]] OutputTables tables(const OutputTables& fine, const Moment& usual) {
    OutputTables out{{}, {}, fine.mean_changes, fine.starts};
    add_wells(fine, usual, out);
    for (std::size_t e = 0; e < fine.entries.size(); ++e) {
      const OutputEntry& given = fine.entries[e];
      OutputEntry& entry = out.entries.emplace_back(
          OutputEntry{.constant = given.constant, .extreme = given.extreme, .spots = given.spots});
      for (OutputEntry::Spot& spot : entry.spots) spot.nodes = restricted(spot.nodes);
      given.extreme != 0 ? choose_candidates(given, entry)
                         : void(entry.nodes = restricted(given.nodes));
      entry.candidates =
          given.extreme != 0 ? std::ssize(entry.nodes) + std::ssize(entry.spots) : given.candidates;
      out.balances.emplace_back();
      if (fine.balances[e]) out.balances.back() = flow(given, *fine.balances[e], entry);
    }
    out.index_wells();
    return out;
  }

 private:
  using Balance = OutputTables::Balance;

  std::vector<NodalTerm> restricted(const std::vector<NodalTerm>& terms) {
    for (const auto [i, value] : terms) {
      for (const auto [node, weight] : p_->row(i)) sum_.add(node, weight * value);
    }
    return drained();
  }

  std::vector<NodalTerm> drained() {
    std::vector<NodalTerm> terms;
    sum_.drain([&](Id node, double weight) { terms.push_back({node, weight}); });
    return terms;
  }

  /// One of the fine candidates for each coarse node, and rather the node itself.
  void choose_candidates(const OutputEntry& given, OutputEntry& entry) {
    std::vector<Index> chosen(coarse_.nodes, -1);
    for (const NodalTerm& term : given.nodes) {
      const auto row = p_->row(term.node);
      const Id node = std::max_element(row.begin(), row.end(), [](auto a, auto b) {
                        return a.weight < b.weight;
                      })->node;
      if (chosen[node] < 0 || p_->kept[node] == term.node) chosen[node] = term.node;
    }
    for (Index node = 0; node < coarse_.nodes; ++node) {
      if (chosen[node] == p_->kept[node]) {
        entry.nodes.push_back({node, 1});
      } else if (chosen[node] >= 0) {
        entry.spots.push_back({restricted({{chosen[node], 1}})});
      }
    }
  }

  /// The sites of the mean's changes are the wells, and then the patches.
  void add_wells(const OutputTables& fine, const Moment& usual, OutputTables& out) {
    Moments moments(std::ssize(usual.parameters), 1);
    moments.take(usual.parameters.data());
    moments.move_to(usual.time);
    Evaluated storage(coarse_.storage, 1);
    storage.update(moments);
    const Index field = std::ssize(p_->owners);
    for (WellScale well : fine.wells) {
      for (NodalTerm& input : well.resistance.inputs)
        input.node = input.node / field * coarse_.nodes + p_->owners[input.node % field];
      well.node = p_->row(well.node)[0].node;
      if (well.usual_storage > 0) well.usual_storage = storage(well.node, 0);
      out.wells.push_back(well);
    }
    if (coarse_.mean_changes.size <= 1) return;
    const Index wells = first_patch_ = std::ssize(fine.wells);
    const Index sites = wells + coarse_.mean_changes.size;
    const auto placed = [sites](Range at) -> TableMap {
      return [=](const std::vector<double>& values) {
        std::vector<double> all(sites);
        std::copy_n(values.begin(), at.size(), all.begin() + at.begin);
        return all;
      };
    };
    out.mean_changes = {sites, fine.mean_changes.name};
    add_mapped(out.mean_changes, fine.mean_changes, placed({0, wells}));
    add_mapped(out.mean_changes, coarse_.mean_changes, placed({wells, sites}));
  }

  /// What the fine shares take of the nodes' equations gives way to what the coarse ones take.
  Balance flow(const OutputEntry& given, const Balance& fine, OutputEntry& entry) {
    std::vector<double> fine_shares(fine_.nodes);
    for (std::size_t k = 0; k < fine.nodes.size(); ++k) fine_shares[fine.nodes[k]] = fine.shares[k];
    const std::vector<double> shares = picking(p_->kept)(fine_shares);
    add_conduction(shares, entry);
    add_controls(given, fine_shares, shares, entry);

    Balance out;
    for (const Id i : fine.nodes) {
      for (const Coarsening::Share share : p_->row(i)) sum_.add(share.node, 0);
    }
    for (const NodalTerm& term : drained()) out.nodes.push_back(static_cast<Id>(term.node));
    const TableMap own = picking(out.nodes), restrict = restricting(p_);
    out.shares = own(shares);
    const TableMap spread = [=, nodes = fine.nodes, size = fine_.nodes](const auto& values) {
      std::vector<double> all(size);
      for (std::size_t k = 0; k < nodes.size(); ++k) all[nodes[k]] = values[k];
      return own(restrict(all));
    };
    const TableMap exchanged = [=](std::vector<double> all) {
      std::vector<double> found = restrict(all);
      dense::multiply(found, found, shares);
      dense::multiply(all, all, fine_shares);
      dense::add(found, -1, restrict(all));
      return own(found);
    };
    const auto term = [&](const Tabulated& at_outlet, const Tabulated& everywhere) {
      Tabulated sum = mapped(at_outlet, std::ssize(out.nodes), spread);
      add_mapped(sum, everywhere, exchanged);
      return sum;
    };
    out.load = term(fine.load, fine_.load), out.shift = term(fine.shift, fine_.shift);
    out.storage = term(fine.storage, fine_.storage);
    return out;
  }

  void add_conduction(const std::vector<double>& shares, OutputEntry& entry) {
    const StiffnessTable& table = coarse_.stiffness;
    const unstructured::EdgeGraph& graph = *coarse_.shape.graph;
    std::vector<Id> higher;
    graph.for_each_edge([&](Id, Id i, Id) { higher.push_back(i); });
    const double unit = coarse_.geometry_unit * std::exp(coarse_.log_unit);
    for (Index patch = 0; patch < table.cells(); ++patch) {
      for (Index k = table.starts[patch]; k < table.starts[patch + 1]; ++k) {
        const Id a = higher[table.edges[k]], b = graph.lower[table.edges[k]];
        const double pull = unit * table.weights[k] * (shares[a] - shares[b]);
        if (pull != 0) sum_.add(a, -pull), sum_.add(b, pull);
      }
      const Index field = table.fields.empty() ? 0 : table.fields[patch];
      const OutputEntry::Factor factor{{{{field * coarse_.nodes + table.nodes[patch], 1}}},
                                       1,
                                       coarse_.mean_changes.size > 1 ? first_patch_ + patch : 0};
      constexpr std::size_t in_a_term = std::tuple_size_v<decltype(OutputEntry::CellTerm::terms)>;
      for (std::size_t k = 0; const NodalTerm& term : drained()) {
        if (k % in_a_term == 0) entry.cells.push_back({factor, {}});
        entry.cells.back().terms[k++ % in_a_term] = term;
      }
    }
  }

  void add_controls(const OutputEntry& given, const std::vector<double>& fine_shares,
                    const std::vector<double>& shares, OutputEntry& entry) const {
    if (has_wells_) {
      return coarse_.wells.for_each_entry([&](Index well, Index node, double load) {
        if (shares[node] != 0)
          entry.controls.push_back({well, coarse_.control_unit * shares[node] * load});
      });
    }
    if (coarse_.controls_value) return;
    std::vector<double> rest(fine_.nodes);
    for (const OutputEntry::ControlTerm& term : given.controls) rest[term.entry] += term.weight;
    for (Index i = 0; i < fine_.nodes; ++i) rest[i] -= fine_shares[i] * fine_.metric[i];
    const std::vector<double> weights = restricting(p_)(rest);
    for (Index node = 0; node < coarse_.nodes; ++node) {
      const double metric = coarse_.metric[node], weight = weights[node] + shares[node] * metric;
      if (weight != 0 && metric > 0) entry.controls.push_back({node, weight, metric});
    }
  }

  const LevelTables &fine_, &coarse_;
  std::shared_ptr<const Coarsening> p_;
  bool has_wells_;
  unstructured::SparseSum sum_;
  Index first_patch_ = 0;
};

}  // namespace mlsgd::detail::diffusion
