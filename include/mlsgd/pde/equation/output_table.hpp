#pragma once

#include <mlsgd/core/decision.hpp>
#include <mlsgd/pde/equation/equation.hpp>
#include <mlsgd/pde/equation/well_face.hpp>

namespace mlsgd::detail {

/// Calls `visit(well, node, load)` for each entry of the wells' load vectors.
using WellEntries = std::function<void(Callback<Index, Index, double> visit)>;

/// One entry of an output on a whole level, in terms of the state less its datum.
struct OutputEntry {
  /// A power of a sample's random conductivity at a site: a cell's number, or a well's.
  struct Factor {
    std::array<NodalTerm, 4> inputs{};  ///< Their shares of y, which is counted over all fields.
    double power = 0;
    Index site = 0;
  };
  struct CellTerm {
    Factor factor;
    std::array<NodalTerm, 4> terms;
  };
  struct ControlTerm {
    Index entry;
    double weight;
    Factor factor{};
    double metric = 1;  ///< The entry's weight in the controls' inner product.
  };

  double constant = 0;
  /// 1 for the largest of the `nodes` and -1 for the least; 0 for the sum of all terms.
  double extreme = 0;
  std::vector<NodalTerm> nodes{};
  std::vector<CellTerm> cells{};
  std::vector<ControlTerm> controls{};
};

using OutputTable = std::vector<OutputEntry>;

/// Makes the OutputTable of a level.
template <int Dim>
class OutputTabulator {
 public:
  /// It refers to the equation.
  OutputTabulator(const Equation<Dim>& equation, int level, WellEntries wells)
      : equation_(equation),
        domain_(*equation.domain),
        patch_{&domain_, level},
        wells_(std::move(wells)) {}

  /// Checks all that needs no level.
  static std::vector<Output> declared(const Equation<Dim>& equation) {
    std::vector<Output> all;
    for (const StateOutput<Dim>& output : equation.options.outputs) {
      const std::string key = "outputs." + output.name;
      require((output.kind == OutputKind::at) != output.points.empty(),
              "{}: OutputKind::at, and nothing else, needs points", key);
      require(output.kind != OutputKind::flow || !output.part.empty(),
              "{}: a flow needs a boundary's name", key);
      if (!output.part.empty()) static_cast<void>(equation.domain->pieces(output.part, key));
      if (output.kind == OutputKind::at) check_points(equation, output.points, key);
      all.push_back({output.name, std::max<Index>(std::ssize(output.points), 1),
                     output.kind != OutputKind::max && output.kind != OutputKind::min});
    }
    return all;
  }

  [[gnu::cold]] OutputTable table() {
    OutputTable entries;
    for (const StateOutput<Dim>& output : equation_.options.outputs) {
      if (output.kind == OutputKind::at) {
        add_points(output.points, entries);
      } else {
        entries.push_back(output.kind == OutputKind::flow ? flow(output) : over_region(output));
      }
    }
    return entries;
  }

  /// Where a flow leaves.
  struct Outlet {
    Boundary<Dim> named;             ///< Its parts hold only the flow's pieces.
    std::vector<double> shares;      ///< Of each node whose value is prescribed.
    std::vector<double> by_control;  ///< Of a control that acts there as a flux.
    std::vector<unstructured::Id> nodes{};
  };

  [[nodiscard]] Outlet outlet(const StateOutput<Dim>& output) const {
    std::vector<Index> pieces = domain_.pieces(output.part, "outputs." + output.name);
    std::sort(pieces.begin(), pieces.end());
    Boundary<Dim> named = equation_.boundary;
    std::vector<double> shares = zeros(), all_held = zeros(), by_control = zeros();
    std::vector<bool> is_on(shares.size());
    std::vector<unstructured::Id> nodes;
    std::size_t with_condition = 0;
    for (Part& part : named.parts) {
      const bool held = part.condition.kind == Condition::value;
      if (held) for_each_corner(part, [&](Index node, double share) { all_held[node] += share; });
      std::erase_if(part.pieces, [&](Index piece) {
        return !std::binary_search(pieces.begin(), pieces.end(), piece);
      });
      with_condition += part.pieces.size();
      for_each_corner(part, [&](Index node, double) { is_on[node] = true; });
      if (held) for_each_corner(part, [&](Index node, double share) { shares[node] += share; });
      if (!held && part.rank == Boundary<Dim>::Rank::control)
        for_each_corner(part, [&](Index node, double share) { by_control[node] -= share; });
    }
    require(with_condition == pieces.size(),
            "outputs.{}: \"{}\" lies inside the mesh and has no condition, so nothing leaves "
            "through it",
            output.name, output.part);
    for (std::size_t node = 0; node < shares.size(); ++node) {
      if (shares[node] != 0) shares[node] /= all_held[node];
      if (is_on[node]) nodes.push_back(static_cast<unstructured::Id>(node));
    }
    return {std::move(named), std::move(shares), std::move(by_control), std::move(nodes)};
  }

 private:
  using Part = typename Boundary<Dim>::Part;

  static double rounding(const Domain<Dim>& domain) {
    constexpr double share = 1e-9;
    const Point<Dim> diagonal = difference(domain.extent.upper, domain.extent.lower);
    return share * std::sqrt(scalar_product(diagonal, diagonal));
  }

  /// The point source that a point lies in, if any.
  static std::optional<Index> well_at(const Equation<Dim>& equation, const Point<Dim>& x) {
    const auto* wells = std::get_if<AtWells<Dim>>(&equation.action);
    if (wells == nullptr || wells->width > 0) return std::nullopt;
    for (Index well = 0; well < std::ssize(wells->centres); ++well) {
      const Point<Dim> away = difference(x, wells->centres[well]);
      const double radius = std::max(wells->radius(well), rounding(*equation.domain));
      if (scalar_product(away, away) <= radius * radius) return well;
    }
    return std::nullopt;
  }

  static void check_points(const Equation<Dim>& equation, std::span<const Point<Dim>> points,
                           const std::string& key) {
    const Domain<Dim>& domain = *equation.domain;
    for (std::size_t p = 0; p < points.size(); ++p)
      require(std::isfinite(scalar_product(points[p], points[p])), "{}: point {} is not finite",
              key, p);
    const std::vector<Location<Dim>> found = domain.locate(0, points);
    for (std::size_t p = 0; p < points.size(); ++p) {
      require(found[p].distance <= rounding(domain),
              "{}: the point {} lies {:.3g} outside the domain. Give it in the mesh's own "
              "coordinates and units",
              key, domain.describe(points[p]), found[p].distance);
      const std::optional<Index> well = well_at(equation, points[p]);
      if (!well || Dim == 1) continue;
      const double radius = std::get<AtWells<Dim>>(equation.action).radius(*well);
      require(radius > 0,
              "{}: the point {} is a well's, where the state is infinite. Give the well its radius",
              key, domain.describe(points[p]));
      std::vector<Point<Dim>> around(2 * Dim, points[p]);
      for (int k = 0; k < 2 * Dim; ++k) around[k][k / 2] += (k % 2 == 0 ? 2 : -2) * radius;
      for (const Location<Dim>& beside : domain.locate(0, around))
        require(beside.distance == 0,
                "{}: the well at {} touches the boundary, so its radius gives no value in it", key,
                domain.describe(points[p]));
    }
  }

  void add_points(std::span<const Point<Dim>> points, OutputTable& entries) {
    const std::vector<Location<Dim>> found = domain_.locate(patch_.level, points);
    for (std::size_t p = 0; p < points.size(); ++p) {
      OutputEntry& entry = entries.emplace_back(OutputEntry{.constant = equation_.datum});
      for (int k = 0; k <= Dim; ++k)
        entry.nodes.push_back({found[p].nodes[k], found[p].weights[k]});
      if (const std::optional<Index> well = well_at(equation_, points[p]))
        add_well_face(*well, entry);
    }
  }

  void add_well_face(Index well, OutputEntry& entry) {
    const auto& at = std::get<AtWells<Dim>>(equation_.action);
    const Point<Dim>& centre = at.centres[well];
    const Location<Dim> coarsest = domain_.locate(0, std::span(&centre, 1))[0];
    const int material = equation_.medium.material_at({.origin = coarsest.cell}, centre, false);
    const auto& kind = equation_.medium.kinds[material];

    std::vector<NodalTerm> load;
    wells_([&](Index source, Index node, double share) {
      if (source == well && share != 0) load.push_back({node, share * at.sign});
    });
    if (on_boundary_.empty()) {
      on_boundary_.resize(patch_.own.size());
      const Part outer{"", {}, {}, domain_.pieces("", "")};
      for_each_corner(outer, [&](Index node, double) { on_boundary_[node] = true; });
    }
    const double missed = WellFace<Dim>(centre, at.radius(well), kind.anisotropy)
                              .missed(patch_, on_boundary_, load, entry.nodes);
    OutputEntry::ControlTerm term{
        well,
        at.sign * missed / std::exp(equation_.medium.mean_at(material, centre)),
        {.power = -1, .site = well}};
    for (int k = 0; k <= Dim; ++k)
      term.factor.inputs[k] = {kind.field * patch_.own.size() + entry.nodes[k].node,
                               entry.nodes[k].weight};
    entry.controls.push_back(term);
  }

  /// Calls `visit(node, its share of a facet's measure)`.
  void for_each_corner(const Part& part, Callback<Index, double> visit) const {
    Boundary<Dim>::for_each_facet(patch_, part, [&](const Element<Dim>& facet) {
      for (int k = 0; k < facet.corners; ++k) visit(facet.nodes[k], facet.measure / facet.corners);
    });
  }

  [[nodiscard]] std::vector<double> zeros() const { return std::vector<double>(patch_.own.size()); }

  static std::vector<NodalTerm> terms_of(const std::vector<double>& weights, double factor = 1) {
    std::vector<NodalTerm> terms;
    for (Index node = 0; node < std::ssize(weights); ++node) {
      if (weights[node] != 0) terms.push_back({node, factor * weights[node]});
    }
    return terms;
  }

  [[nodiscard]] OutputEntry over_region(const StateOutput<Dim>& output) const {
    const std::string key = "outputs." + output.name;
    std::vector<double> measures = zeros(), inside = zeros();
    if (!output.part.empty()) {
      for_each_corner({"", {}, {}, domain_.pieces(output.part, key)},
                      [&](Index node, double share) { inside[node] = measures[node] += share; });
    } else {
      const Function<Dim> region = surveyed(output.region, domain_);
      for_cells_in(region, patch_, [&](const Element<Dim>& cell, const CellInRegion& part) {
        for (int k = 0; k <= Dim; ++k) {
          measures[cell.nodes[k]] += part.mass.lumped(k);
          if (part.kind == CellInRegion::Kind::inside || std::abs(region(cell.points[k])) > 0)
            inside[cell.nodes[k]] = 1;
        }
      });
    }
    const double measure = std::accumulate(measures.begin(), measures.end(), 0.0);
    require(measure > 0, "{}: the region is empty", key);
    OutputEntry entry{.constant = equation_.datum};
    if (output.kind != OutputKind::average) entry.nodes = terms_of(inside);
    // A region that slips between the nodes has only its average to show.
    if (entry.nodes.empty())
      return {.constant = equation_.datum, .nodes = terms_of(measures, 1 / measure)};
    entry.extreme = output.kind == OutputKind::max ? 1 : -1;
    return entry;
  }

  /// Conduction and the control's load. The other terms of a flow are its Balance.
  [[nodiscard]] OutputEntry flow(const StateOutput<Dim>& output) const {
    auto [named, shares, by_control, nodes] = outlet(output);
    OutputEntry entry;
    add_conduction(shares, entry);
    add_control_loads(shares, by_control, entry);
    return entry;
  }

  void add_conduction(const std::vector<double>& shares, OutputEntry& entry) const {
    const double unit = std::exp(equation_.log_unit);
    equation_.stiffness(patch_, [&](const Element<Dim>& cell, const CellStiffness& found) {
      OutputEntry::CellTerm term{{.power = 1, .site = cell.number}, {}};
      bool counts = false;
      for (int a = 0, edge = 0; a <= Dim; ++a) {
        term.factor.inputs[a] = {found.field * patch_.own.size() + cell.nodes[a], 1.0 / (Dim + 1)};
        term.terms[a].node = cell.nodes[a];
        for (int b = 0; b < a; ++b, ++edge) {
          const double pull =
              unit * found.weights[edge] * (shares[cell.nodes[a]] - shares[cell.nodes[b]]);
          term.terms[a].weight -= pull;
          term.terms[b].weight += pull;
          counts = counts || pull != 0;
        }
      }
      if (counts) entry.cells.push_back(term);
    });
  }

  void add_control_loads(const std::vector<double>& shares, std::vector<double>& by_control,
                         OutputEntry& entry) const {
    if (wells_) {
      return wells_([&](Index well, Index node, double load) {
        if (shares[node] * load != 0) entry.controls.push_back({well, shares[node] * load});
      });
    }
    if (equation_.controls(Condition::value)) return;
    std::vector<double> metric = zeros();
    equation_.for_control_masses(patch_, [&](const Element<Dim>& element, const ElementMass& mass) {
      for (int a = 0; a < element.corners; ++a) {
        metric[element.nodes[a]] += mass.lumped(a);
        for (int b = 0; b < element.corners; ++b)
          by_control[element.nodes[a]] += mass.entries[a][b] * shares[element.nodes[b]];
      }
    });
    for (const NodalTerm& term : terms_of(by_control))
      entry.controls.push_back({term.node, term.weight, {}, metric[term.node]});
  }

  const Equation<Dim>& equation_;
  const Domain<Dim>& domain_;
  Patch<Dim> patch_;
  WellEntries wells_;
  std::vector<bool> on_boundary_;
};

}  // namespace mlsgd::detail
