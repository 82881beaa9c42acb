#pragma once

#include <mlsgd/core/decision.hpp>
#include <mlsgd/pde/equation/well_readings.hpp>

namespace mlsgd::detail {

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
    double metric = 1;  ///< The entry's weight in the controls' inner product.
  };

  /// The state at a place near wells.
  struct Spot {
    std::vector<NodalTerm> nodes{};
    std::vector<WellTerm> wells{};  ///< In their order.
    Index number = 0;               ///< Among those that have wells.
  };

  double constant = 0;
  /// 1 for the largest of the `nodes` and `spots`, and -1 for the least; 0 for the sum of all
  /// terms.
  double extreme = 0;
  std::vector<NodalTerm> nodes{};
  std::vector<CellTerm> cells{};
  std::vector<ControlTerm> controls{};
  std::vector<Spot> spots{};
  /// See ShowsCandidates. A single one is the entry itself, and more are its nodes and spots.
  Index candidates = 0;
};

/// How a sample scales a well's terms: by its resistance there, and in time by its storage.
struct WellScale {
  OutputEntry::Factor resistance;
  Index node = 0;
  double usual_storage = 0;  ///< At that node.
};

struct OutputTable {
  std::vector<OutputEntry> entries;
  std::vector<WellScale> wells;  ///< Empty if no entry has their terms.

  /// The steady terms once more, by wells: a spot's number, and the term.
  std::vector<std::vector<std::pair<Index, double>>> reaches{};
  Index spots_near_wells = 0;

  /// Once the spots are complete.
  void index_wells() {
    reaches.assign(wells.size(), {});
    spots_near_wells = 0;
    for (OutputEntry& entry : entries) {
      for (OutputEntry::Spot& spot : entry.spots) {
        if (!spot.wells.empty()) spot.number = spots_near_wells++;
        for (const WellTerm& term : spot.wells)
          reaches[term.well].emplace_back(spot.number, term.steady);
      }
    }
  }
};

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
      all.push_back({.name = output.name,
                     .entries = std::max<Index>(std::ssize(output.points), 1),
                     .affine = extreme_of(output) == 0,
                     .extreme = extreme_of(output)});
    }
    return all;
  }

  /// See LocalEquation.
  [[gnu::cold]] OutputTable table(double earliest) {
    OutputTable found;
    const auto is_flow = [](const auto& output) { return output.kind == OutputKind::flow; };
    if (wells_ &&
        !std::all_of(equation_.options.outputs.begin(), equation_.options.outputs.end(), is_flow))
      find_wells();
    for (const StateOutput<Dim>& output : equation_.options.outputs) {
      for (const Point<Dim>& x : output.points) {
        entry_ = std::ssize(found.entries);
        found.entries.push_back({.constant = equation_.datum});
        add_spot(x);
      }
      entry_ = std::ssize(found.entries);
      if (output.kind != OutputKind::at)
        found.entries.push_back(output.kind == OutputKind::flow ? flow(output)
                                                                : over_region(output));
    }
    locate(domain_, patch_.level, readings_);
    if (corrections_)
      corrections_->correct(
          readings_, [&] { return local_equation(equation_, patch_, earliest); }, wells_);
    for (std::size_t r = 0; r < readings_.size(); ++r) {
      OutputEntry& entry = found.entries[owners_[r]];
      if (readings_[r].places.empty()) continue;
      if (!readings_[r].terms.empty() && found.wells.empty()) found.wells = scales();
      // An average has its nodes already.
      const bool has_nodes = entry.extreme == 0 && !entry.nodes.empty();
      entry.spots.push_back({has_nodes ? std::vector<NodalTerm>() : nodes_of(readings_[r]),
                             std::move(readings_[r].terms)});
    }
    for (OutputEntry& entry : found.entries) {
      if (entry.extreme != 0) entry.candidates = std::ssize(entry.nodes) + std::ssize(entry.spots);
    }
    found.index_wells();
    return found;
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

  using Reading = PointReading<Dim>;

  static int extreme_of(const StateOutput<Dim>& output) {
    return output.kind == OutputKind::max ? 1 : output.kind == OutputKind::min ? -1 : 0;
  }

  static void check_points(const Equation<Dim>& equation, std::span<const Point<Dim>> points,
                           const std::string& key) {
    const Domain<Dim>& domain = *equation.domain;
    for (std::size_t p = 0; p < points.size(); ++p)
      require(std::isfinite(scalar_product(points[p], points[p])), "{}: point {} is not finite",
              key, p);
    const std::vector<Location<Dim>> found = domain.locate(0, points);
    for (std::size_t p = 0; p < points.size(); ++p) {
      require(found[p].distance <= domain.rounding(),
              "{}: the point {} lies {:.3g} outside the domain. Give it in the mesh's own "
              "coordinates and units",
              key, domain.describe(points[p]), found[p].distance);
      if (const auto* wells = std::get_if<AtWells<Dim>>(&equation.action))
        require_finite_state(domain, *wells, points[p], key);
    }
  }

  [[nodiscard]] const AtWells<Dim>& wells() const {
    return std::get<AtWells<Dim>>(equation_.action);
  }

  void find_wells() {
    std::vector<Point<Dim>> anisotropies;
    for (const Location<Dim>& at : domain_.locate(0, wells().centres)) {
      materials_.push_back(equation_.medium.material_at({.origin = at.cell},
                                                        wells().centres[materials_.size()], false));
      anisotropies.push_back(equation_.medium.kinds[materials_.back()].anisotropy);
    }
    corrections_.emplace(domain_, patch_.level, wells(), anisotropies);
  }

  [[nodiscard]] std::vector<WellScale> scales() const {
    std::vector<WellScale> all;
    for (Index well = 0; well < std::ssize(materials_); ++well) {
      const auto [node, storage] = corrections_->stores[well];
      all.push_back({{.power = -1, .site = well}, node, storage});
      const Index first = equation_.medium.kinds[materials_[well]].field * patch_.own.size();
      const Location<Dim>& at = corrections_->places[well];
      for (int k = 0; k <= Dim; ++k)
        all.back().resistance.inputs[k] = {first + at.nodes[k], at.weights[k]};
    }
    return all;
  }

  void add_reading(Reading reading) {
    readings_.push_back(std::move(reading));
    owners_.push_back(entry_);
  }

  void add_spot(const Point<Dim>& x) {
    add_reading(reading_at(domain_, std::get_if<AtWells<Dim>>(&equation_.action), x));
  }

  static std::vector<NodalTerm> nodes_of(const Reading& reading) {
    std::map<Index, double> sums;
    for (std::size_t p = 0; p < reading.places.size(); ++p) {
      for (int k = 0; k <= Dim; ++k)
        sums[reading.places[p].nodes[k]] += reading.weights[p] * reading.places[p].weights[k];
    }
    std::vector<NodalTerm> terms;
    terms.reserve(sums.size());
    for (const auto& [node, weight] : sums) terms.push_back({node, weight});
    return terms;
  }

  /// An extreme may lie in a well, or where its region comes nearest to one.
  void add_candidates(const StateOutput<Dim>& output, OutputEntry& entry) {
    std::erase_if(entry.nodes, [&](const NodalTerm& term) {
      const Point<Dim> x = domain_.point(patch_.level, term.node);
      const bool is_close = corrections_->is_close(x);
      if (is_close && !well_at(domain_, wells(), x)) add_spot(x);
      return is_close;
    });
    for (Index well = 0; well < std::ssize(materials_); ++well) {
      const std::optional<Point<Dim>> x =
          nearest_to(output, wells().centres[well], corrections_->reach(well));
      if (!x) continue;
      const std::optional<Index> inside = well_at(domain_, wells(), *x);
      const bool is_infinite = Dim > 1 && inside && wells().radius(*inside) == 0;
      const bool is_driven = wells().sign * entry.extreme > 0;
      require(!is_infinite || !is_driven,
              "outputs.{}: its {} lies in the well at {}, where the state is infinite. Give the "
              "well its radius, or leave it out of the region",
              output.name, entry.extreme > 0 ? "maximum" : "minimum", domain_.describe(*x));
      if (!is_infinite) add_spot(*x);
    }
  }

  [[nodiscard]] std::optional<Point<Dim>> nearest_to(const StateOutput<Dim>& output,
                                                     const Point<Dim>& centre, double reach) const {
    if (output.part.empty())
      return std::abs(output.region(centre)) > 0 ? centre
                                                 : nearest_in(output.region, centre, reach);
    std::optional<Point<Dim>> best;
    Boundary<Dim>::for_each_facet(
        patch_, {"", {}, {}, domain_.pieces(output.part, "")}, [&](const Element<Dim>& facet) {
          const Point<Dim> x = facet.at(facet.nearest_to(centre, facet.towards(0, 0)));
          if (const double away = distance_between(x, centre); away < reach) reach = away, best = x;
        });
    return best;
  }

  /// Over a few cells, what they miss of a well's peak does not even out.
  void add_average(const Function<Dim>& region, const std::vector<Element<Dim>>& cells) {
    Quadrature<Dim> rule(patch_);
    rule.resolve(region);
    Reading reading;
    for (const Element<Dim>& cell : cells) {
      rule.over(
          cell,
          [&](const QuadraturePoint<Dim>& point) {
            if (point.measure > 0 && region(point.x) != 0)
              reading.points.push_back(point.x), reading.weights.push_back(point.measure);
          },
          1);
    }
    add_reading(std::move(reading));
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

  [[nodiscard]] OutputEntry over_region(const StateOutput<Dim>& output) {
    constexpr std::size_t few_cells = 8 << Dim;
    const std::string key = "outputs." + output.name;
    std::vector<double> measures = zeros(), inside = zeros();
    if (!output.part.empty()) {
      for_each_corner({"", {}, {}, domain_.pieces(output.part, key)},
                      [&](Index node, double share) { inside[node] = measures[node] += share; });
    } else {
      const Function<Dim> region = surveyed(output.region, domain_);
      std::vector<Element<Dim>> cells;
      for_cells_in(region, patch_, [&](const Element<Dim>& cell, const CellInRegion& part) {
        if (cells.size() <= few_cells) cells.push_back(cell);
        for (int k = 0; k <= Dim; ++k) {
          measures[cell.nodes[k]] += part.mass.lumped(k);
          if (part.kind == CellInRegion::Kind::inside || std::abs(region(cell.points[k])) > 0)
            inside[cell.nodes[k]] = 1;
        }
      });
      if (corrections_ && output.kind == OutputKind::average && cells.size() <= few_cells)
        add_average(region, cells);
    }
    const double measure = std::accumulate(measures.begin(), measures.end(), 0.0);
    require(measure > 0, "{}: the region is empty", key);
    OutputEntry entry{.constant = equation_.datum};
    const std::size_t before = readings_.size();
    if (output.kind != OutputKind::average) {
      entry.extreme = extreme_of(output);
      entry.nodes = terms_of(inside);
      if (corrections_) add_candidates(output, entry);
      if (!entry.nodes.empty() || readings_.size() > before) return entry;
    }
    // A region that slips between the nodes has only its average to show.
    return {.constant = equation_.datum,
            .nodes = terms_of(measures, 1 / measure),
            .candidates = std::abs(extreme_of(output))};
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
      entry.controls.push_back({term.node, term.weight, metric[term.node]});
  }

  const Equation<Dim>& equation_;
  const Domain<Dim>& domain_;
  Patch<Dim> patch_;
  WellEntries wells_;
  std::optional<WellCorrections<Dim>> corrections_;
  std::vector<int> materials_;  ///< At the wells.
  std::vector<Reading> readings_;
  std::vector<Index> owners_;  ///< The entry of each.
  Index entry_ = 0;            ///< That is being made.
};

}  // namespace mlsgd::detail
