#pragma once

#include <map>
#include <mlsgd/fem/domain.hpp>
#include <mlsgd/fem/graded_mesh.hpp>
#include <mlsgd/linalg/step_response.hpp>
#include <mlsgd/mesh/locator.hpp>
#include <numbers>

namespace mlsgd::detail {

struct NodalTerm {
  Index node;
  double weight;
};

/// Sorted nodes, after a -1 for each that the element lacks.
using ElementKey = std::array<Index, 4>;

template <std::size_t Count>
ElementKey key_of(const std::array<Index, Count>& nodes, int corners, int without = -1) {
  ElementKey key{-1, -1, -1, -1};
  for (int k = 0; k < corners; ++k) key[k] = k == without ? -1 : nodes[k];
  std::sort(key.begin(), key.end());
  return key;
}

/// A diffusion equation without its data, on any cell within the mesh's.
template <int Dim>
struct LocalEquation {
  struct Terms {
    std::array<double, 6> weights{};  ///< As in CellStiffness.
    PerCorner shift{}, storage{};     ///< Lumped.
  };

  std::function<Terms(const Element<Dim>&)> terms;
  /// The coefficients of transfer. Infinity prescribes the value.
  std::vector<Function<Dim>> transfers{};
  std::map<ElementKey, int> conditions{};  ///< Which of them holds on a facet, or at a named point.
  double earliest = HUGE_VAL;              ///< After a change of rate; infinite if it is steady.

  /// On some pieces of the boundary, in place of any earlier condition.
  void add_condition(const Domain<Dim>& domain, int level, std::span<const Index> pieces,
                     Function<Dim> transfer) {
    for (const Index piece : pieces) {
      domain.for_each_facet(level, piece, [&](const Element<Dim>& facet) {
        conditions[key_of(facet.nodes, facet.corners)] = static_cast<int>(transfers.size());
      });
    }
    transfers.push_back(std::move(transfer));
  }
};

/// A well at unit rate, on one level.
template <int Dim>
struct WellSource {
  Point<Dim> centre;
  StretchedSpace<Dim> space;
  double width = 0;  ///< Of a Gaussian.
  double core = 0;   ///< Nothing nearer is read, or matters. Stretched, as is the next.
  double reach = 0;
  std::vector<NodalTerm> load{};
  std::vector<Element<Dim>> cells{};  ///< Those within its reach.
};

/// What a level misses of the state around a well: the solution on the cells around it, graded
/// towards it, less that on these cells as they are. Both are 0 on their rim. Their difference
/// falls with the square of the distance, and so hardly feels that.
template <int Dim>
class NearField {
  using Mesh = GradedMesh<Dim>;
  using Cell = typename Mesh::Cell;

 public:
  /// It refers to both.
  [[gnu::cold]] NearField(const WellSource<Dim>& well, const LocalEquation<Dim>& equation)
      : well_(well), equation_(equation), mesh_(graded()) {
    for (const NodalTerm& term : well.load) rate_ += numbers_.contains(term.node) ? term.weight : 0;
    unstructured::SmallSystem coarse = assemble(roots_, std::ssize(numbers_));
    for (const auto [node, weight] : well.load) {
      if (numbers_.contains(node)) coarse.load[numbers_.at(node)] += weight;
    }
    storage_ = coarse.storage;
    unstructured::SmallSystem fine = assemble(mesh_.cells, std::ssize(mesh_.points));
    add_defect(fine.load);
    if (equation.earliest < HUGE_VAL) {
      defects_ = step_response(fine, HUGE_VAL);
      std::fill(fine.load.begin(), fine.load.end(), 0.0);
    }
    add_load(fine.load);
    const double across_core = capacity_ * well.core * well.core / (4 * conductivity_);
    earliest = std::max(equation.earliest, across_core);
    modes_ = step_response(fine, earliest);
    fine_modes_ = modes_.size();
    for (unstructured::Mode& mode : step_response(coarse, earliest)) {
      Vector& shape =
          modes_.emplace_back(unstructured::Mode{mode.time, Vector(fine.load.size())}).shape;
      Index node = 0;
      for (; node < mode.shape.size(); ++node) shape[node] = -mode.shape[node];
      for (const auto [a, b] : mesh_.parents) shape[node++] = (shape[a] + shape[b]) / 2;
    }
  }

  double earliest = HUGE_VAL;  ///< From then on it is resolved.

  /// Of a node of the level, as it was lumped here.
  [[nodiscard]] double storage_at(Index node) const { return storage_[numbers_.at(node)]; }

  /// The times of the modes, in which a reading has an amplitude each. The last is immediate.
  [[nodiscard]] std::vector<double> times() const {
    std::vector<double> all(modes_.size() + 1);
    for (std::size_t k = 0; k < modes_.size(); ++k) all[k] = modes_[k].time;
    return all;
  }

  void add_reading(const Location<Dim>& at, double weight, std::vector<double>& amplitudes) const {
    amplitudes.resize(modes_.size() + 1);
    const auto root = root_numbers_.find(key_of(at.nodes, Dim + 1));
    if (root == root_numbers_.end()) return;
    const auto& corners = well_.cells[root->second].nodes;
    PerCorner hats{};
    for (int k = 0; k <= Dim; ++k)
      hats[std::find(corners.begin(), corners.end(), at.nodes[k]) - corners.begin()] =
          at.weights[k];
    const Cell& cell = mesh_.descend(root->second, hats);
    double between = singular(cell.shape.at(hats));
    for (int k = 0; k <= Dim; ++k) between -= hats[k] * singular(cell.shape.points[k]);
    between /= std::max(conductivities_[&cell - mesh_.cells.data()], conductivity_);
    const auto read = [&](const unstructured::Mode& mode) {
      double sum = 0;
      for (int k = 0; k <= Dim; ++k) sum += hats[k] * mode.shape[cell.shape.nodes[k]];
      return sum;
    };
    for (const unstructured::Mode& mode : defects_) between += read(mode);
    // What the graded cells miss comes with the state itself, and not ahead of it.
    double steady = 0;
    for (std::size_t m = 0; m < fine_modes_; ++m) steady += read(modes_[m]);
    const double gain = std::abs(steady) > std::abs(between) ? between / steady : 0;
    for (std::size_t m = 0; m < modes_.size(); ++m)
      amplitudes[m] += weight * read(modes_[m]) * (m < fine_modes_ ? 1 + gain : 1);
    amplitudes.back() += weight * (between - gain * steady);
  }

 private:
  static constexpr int rim = -1;

  /// A side's mark is `rim`, or 1 more than the number of its transfer.
  Mesh graded() {
    constexpr double ratio = Dim == 3 ? 0.55 : 0.35;
    std::vector<Point<Dim>> points;
    std::map<ElementKey, int> uses;
    for (const Element<Dim>& cell : well_.cells) {
      root_numbers_[key_of(cell.nodes, Dim + 1)] = std::ssize(roots_);
      Element<Dim>& own = roots_.emplace_back(Cell{cell}).shape;
      for (int k = 0; k <= Dim; ++k) {
        ++uses[key_of(cell.nodes, Dim + 1, k)];
        own.nodes[k] = numbers_.try_emplace(cell.nodes[k], std::ssize(points)).first->second;
        if (own.nodes[k] == std::ssize(points)) points.push_back(cell.points[k]);
      }
    }
    for (std::size_t c = 0; c < roots_.size(); ++c) {
      for (int k = 0; k <= Dim; ++k) {
        const ElementKey key = key_of(well_.cells[c].nodes, Dim + 1, k);
        const auto condition = equation_.conditions.find(key);
        // A condition inside the mesh goes with one of its two cells.
        const int count = std::exchange(uses[key], 0);
        roots_[c].sides[k] = condition != equation_.conditions.end()
                                 ? (count > 0 ? condition->second + 1 : 0)
                             : count == 1 ? rim
                                          : 0;
      }
    }
    return {std::move(points), roots_, {well_.space, well_.centre, well_.core, ratio}};
  }

  /// The state in an even medium of conductivity 1, but smooth within the core.
  [[nodiscard]] double singular(const Point<Dim>& x) const {
    const double square = well_.space.squared(x, well_.centre), core = well_.core * well_.core;
    const double away =
        std::sqrt(square < core ? (square + core) * (square + core) / (4 * core) : square);
    return rate_ * inverse_unit_ *
           (Dim == 1   ? -away * std::numbers::pi
            : Dim == 2 ? -std::log(away)
                       : 0.5 / away);
  }

  unstructured::SmallSystem assemble(const std::vector<Cell>& cells, Index nodes) {
    using unstructured::EdgeGraph, unstructured::Id;
    // It holds what is cut off from the rim, and is too weak to matter otherwise.
    const double leak = 0.01 / (well_.reach * well_.reach);
    const auto graph = std::make_shared<const EdgeGraph>(
        EdgeGraph::from_pairs(static_cast<Id>(nodes), [&](const auto& join) {
          for (const Cell& cell : cells) {
            for_each_edge([&](int, int a, int b) {
              join(static_cast<Id>(cell.shape.nodes[a]), static_cast<Id>(cell.shape.nodes[b]));
            });
          }
        }));
    const std::vector<double> zeros(nodes);
    // Obtuseness asks for a factorisation, which is the faster on a plane.
    unstructured::SmallSystem system{
        {graph, unstructured::FreeNodes(nodes, 1), true, Dim < 3 ? HUGE_VAL : 0},
        std::vector<double>(graph->edges()),
        zeros,
        zeros,
        zeros};
    conductivities_.clear();
    double nearest = HUGE_VAL;
    for (const Cell& cell : cells) {
      const Element<Dim>& shape = cell.shape;
      const auto terms = equation_.terms(shape);
      double& conductivity = conductivities_.emplace_back(0);
      for_each_edge([&](int edge, int a, int b) {
        system.weights[graph->edge(static_cast<Id>(shape.nodes[a]),
                                   static_cast<Id>(shape.nodes[b]))] += terms.weights[edge];
        conductivity += terms.weights[edge] *
                        well_.space.squared(shape.points[a], shape.points[b]) /
                        (Dim * shape.measure);
      });
      for (int k = 0; k <= Dim; ++k) {
        system.shifts[shape.nodes[k]] +=
            terms.shift[k] + leak * conductivity * shape.measure / (Dim + 1);
        system.storage[shape.nodes[k]] += terms.storage[k];
        if (cell.sides[k] != 0) add_condition(cell, k, system);
      }
      if (const double away = well_.space.squared(shape.centroid(), well_.centre); away < nearest)
        nearest = away, conductivity_ = conductivity,
        capacity_ = (Dim + 1) * terms.storage[0] / shape.measure;
    }
    for (const auto& [node, own] : numbers_) {
      const auto point = equation_.conditions.find({-1, -1, -1, node});
      if (point != equation_.conditions.end() &&
          equation_.transfers[point->second].constant() == HUGE_VAL)
        system.shape.free[own] = 0;
    }
    return system;
  }

  void add_condition(const Cell& cell, int opposite, unstructured::SmallSystem& system) const {
    const Element<Dim>& shape = cell.shape;
    const int side = cell.sides[opposite];
    const Point<Dim> inwards = shape.gradients()[opposite];
    const double share = shape.measure * std::sqrt(scalar_product(inwards, inwards));
    const double transfer =
        side == rim ? HUGE_VAL
                    : equation_.transfers[side - 1](shape.at(shape.towards(opposite, -1.0 / Dim)));
    for (int k = 0; k <= Dim; ++k) {
      if (k == opposite) continue;
      if (transfer == HUGE_VAL) system.shape.free[shape.nodes[k]] = 0;
      if (transfer > 0 && transfer < HUGE_VAL) system.shifts[shape.nodes[k]] += share * transfer;
    }
  }

  /// The load that makes linear elements exact for the singular state, as far as parabolas are.
  /// Little of that state's flux enters a medium that conducts less.
  void add_defect(std::vector<double>& load) const {
    for (std::size_t c = 0; c < mesh_.cells.size(); ++c) {
      const Element<Dim>& cell = mesh_.cells[c].shape;
      const auto slopes = cell.gradients();
      const double share =
          std::min(conductivities_[c] / conductivity_, 1.0) * 4 * cell.measure / (Dim + 1);
      PerCorner values{};
      for (int k = 0; k <= Dim; ++k) values[k] = singular(cell.points[k]);
      Point<Dim> flux{};
      for_each_edge([&](int, int a, int b) {
        PerCorner middle{};
        middle[a] = middle[b] = 0.5;
        const double bulge = share * (singular(cell.at(middle)) - (values[a] + values[b]) / 2);
        for (int axis = 0; axis < Dim; ++axis)
          flux[axis] += bulge * (slopes[a][axis] + slopes[b][axis]);
      });
      for (int k = 0; k <= Dim; ++k) load[cell.nodes[k]] -= well_.space.product(flux, slopes[k]);
    }
  }

  void add_load(std::vector<double>& load) const {
    std::vector<double> shape_of_well(load.size());
    Cell deepest = mesh_.cells[0];
    for (std::size_t c = 0; c < mesh_.cells.size(); ++c) {
      const Element<Dim>& cell = mesh_.cells[c].shape;
      if (well_.width > 0) {
        for (int k = 0; k <= Dim; ++k) {
          const double square = squared_distance(cell.points[k], well_.centre);
          shape_of_well[cell.nodes[k]] +=
              cell.measure * std::exp(-square / (2 * well_.width * well_.width));
        }
      } else if (cell.least(cell.hats_at(well_.centre)) >
                 cell.least(deepest.shape.hats_at(well_.centre))) {
        deepest = mesh_.cells[c];
      }
    }
    for (int k = 0; k <= Dim && well_.width == 0; ++k)
      shape_of_well[deepest.shape.nodes[k]] = std::max(deepest.shape.hats_at(well_.centre)[k], 0.0);
    dense::add(load, rate_ / std::accumulate(shape_of_well.begin(), shape_of_well.end(), 0.0),
               shape_of_well);
  }

  /// Calls `visit(edge, a, b)`, in the order of CellStiffness.
  template <std::invocable<int, int, int> Visit>
  static void for_each_edge(const Visit& visit) {
    for (int a = 1, edge = 0; a <= Dim; ++a) {
      for (int b = 0; b < a; ++b) visit(edge++, a, b);
    }
  }

  const WellSource<Dim>& well_;
  const LocalEquation<Dim>& equation_;
  std::unordered_map<Index, Index> numbers_;  ///< Of the level's nodes, here.
  std::map<ElementKey, Index> root_numbers_;
  std::vector<Cell> roots_;
  Mesh mesh_;
  double rate_ = 0;
  double inverse_unit_ = std::sqrt(std::reduce(well_.space.inverse.begin(),
                                               well_.space.inverse.end(), 1.0, std::multiplies())) /
                         (2 * std::numbers::pi);
  double conductivity_ = 0, capacity_ = 0;  ///< At the well.
  std::vector<double> conductivities_;      ///< Of the graded cells.
  std::vector<double> storage_;
  std::vector<unstructured::Mode> modes_;  ///< Of the graded cells, and then of the level's.
  std::size_t fine_modes_ = 0;
  std::vector<unstructured::Mode> defects_;  ///< In time, the steady response to `add_defect`.
};

}  // namespace mlsgd::detail
