#pragma once

#include <map>
#include <mlsgd/mesh/function.hpp>
#include <mlsgd/mesh/hierarchy.hpp>
#include <mlsgd/mesh/mesh_level.hpp>
#include <tuple>

namespace mlsgd {

/// Triangles or tetrahedra as positions in `points`. Unused points, repeated cells and either
/// orientation are fine.
template <int Dim>
struct MeshInput {
  std::vector<Point<Dim>> points;
  std::vector<Simplex<Dim>> cells;
  /// Named parts, for boundary conditions. They may overlap, and may lie inside the domain.
  std::map<std::string, std::vector<Simplex<Dim - 1>>> facets{};
};

/// No level of a Mesh has more cells than this.
inline constexpr Index max_mesh_cells = Index{1} << 28;

/// A fault in one element of a MeshInput.
class InvalidElement : public InvalidInput {
 public:
  InvalidElement(const std::string& cause, std::string in_part, Index at)
      : InvalidInput(cause), part(std::move(in_part)), position(at) {}

  std::string part;  ///< Empty for a cell.
  Index position;    ///< In `cells`, or in the part.
};

namespace detail::unstructured {

/// A MeshInput that is checked, cleaned and numbered. The numbering follows from the coordinates,
/// not from the order of the input, unless points coincide.
template <int Dim>
class CoarsestLevel {
 public:
  MeshLevel<Dim> mesh;
  std::vector<Index> input_nodes;
  std::map<std::string, std::vector<Id>>
      parts;             ///< Positions in `mesh.facets`; "" is the boundary.
  Index all_facets = 0;  ///< Those between cells included.
  double measure = 0;

  explicit CoarsestLevel(const MeshInput<Dim>& input) {
    require(!input.cells.empty(), "mesh: there are no cells");
    require(std::ssize(input.cells) <= max_mesh_cells, "mesh: {} cells exceed the limit of {}",
            input.cells.size(), max_mesh_cells);
    const std::vector<Id> number = number_nodes(input);
    const std::vector<Id> origins = order_cells(input, number);
    mesh.connect();
    name_facets(input, number, find_boundary(origins));
  }

 private:
  struct Side {
    Corners<Dim> corners;  ///< Sorted.
    bool reversed;         ///< The two cells at a facet see it in opposite orientations.
    Id cell;
    bool operator<(const Side& other) const {
      return std::tie(corners, cell) < std::tie(other.corners, other.cell);
    }
  };

  /// Breadth first from the lowest point, so that neighbours have close numbers.
  std::vector<Id> number_nodes(const MeshInput<Dim>& input) {
    std::vector<Id> number(input.points.size(), -1);
    std::vector<Index> used;
    for (Index c = 0; c < std::ssize(input.cells); ++c) {
      for (const Index node : input.cells[c]) {
        if (node < 0 || node >= std::ssize(number)) {
          throw InvalidElement(
              fmt::format("mesh: cell {} has point {}, of {} points", c, node, number.size()), "",
              c);
        }
        if (std::exchange(number[node], 0) == 0) continue;
        used.push_back(node);
        for (const double x : input.points[node]) {
          if (std::abs(x) <= 1e30) continue;
          throw InvalidElement(
              fmt::format("mesh: a cell has the coordinate {}, which is not within ±1e30", x), "",
              c);
        }
      }
    }
    std::sort(used.begin(), used.end(), [&](Index a, Index b) {
      return std::tie(input.points[a], a) < std::tie(input.points[b], b);
    });
    const auto count = static_cast<Id>(used.size());
    for (Id i = 0; i < count; ++i) number[used[i]] = i;
    const Traversal traversal(EdgeGraph::from_pairs(count, [&](const auto& join) {
      for (const auto& cell : input.cells) {
        for (int a = 1; a <= Dim; ++a) {
          for (int b = 0; b < a; ++b) join(number[cell[a]], number[cell[b]]);
        }
      }
    }));
    for (Id i = 0; i < count; ++i) {
      input_nodes.push_back(used[traversal.order[i]]);
      number[input_nodes[i]] = i;
      mesh.points.push_back(input.points[input_nodes[i]]);
    }
    return number;
  }

  /// Returns each cell's position in the input.
  std::vector<Id> order_cells(const MeshInput<Dim>& input, const std::vector<Id>& number) {
    std::vector<Corners<Dim + 2>> sorted(input.cells.size());  // The corners, then the position.
    for (Id c = 0; c < std::ssize(sorted); ++c) {
      for (int k = 0; k <= Dim; ++k) sorted[c][k] = number[input.cells[c][k]];
      std::sort(sorted[c].begin(), sorted[c].end() - 1);
      sorted[c].back() = c;
    }
    std::sort(sorted.begin(), sorted.end());
    std::vector<Id> origins;
    for (std::size_t c = 0; c < sorted.size(); ++c) {
      Corners<Dim + 1> cell{};
      std::copy_n(sorted[c].begin(), Dim + 1, cell.begin());
      if (c > 0 && std::equal(cell.begin(), cell.end(), sorted[c - 1].begin())) continue;
      if (mesh.measure(cell) < 0) std::swap(cell[0], cell[1]);
      double longest = 1e-30;
      for (const Id corner : cell) {
        const Point<Dim> side = difference(mesh.points[corner], mesh.points[cell[0]]);
        longest = std::max(longest, std::sqrt(dot(side, side)));
      }
      if (mesh.measure(cell) <= 1e-13 * std::pow(longest, Dim)) {
        refuse_cell(cell, sorted[c].back(), Dim == 2 ? "has no area" : "has no volume");
      }
      measure += mesh.measure(cell);
      mesh.cells.push_back(cell);
      origins.push_back(sorted[c].back());
    }
    return origins;
  }

  /// Returns the sides of all cells, sorted.
  std::vector<Side> find_boundary(const std::vector<Id>& origins) {
    std::vector<Side> sides;
    sides.reserve(mesh.cells.size() * (Dim + 1));
    for (Id c = 0; c < std::ssize(mesh.cells); ++c) {
      Corners<Dim + 1> cell = mesh.cells[c];
      const bool swapped = cell[0] > cell[1];
      if (swapped) std::swap(cell[0], cell[1]);
      for (int omitted = 0; omitted <= Dim; ++omitted) {
        Side side{{}, swapped != (omitted % 2 == 1), c};
        std::remove_copy(cell.begin(), cell.end(), side.corners.begin(), cell[omitted]);
        sides.push_back(side);
      }
    }
    std::sort(sides.begin(), sides.end());
    std::vector<Id>& boundary = parts[""];
    for (std::size_t first = 0, last = 0; first < sides.size(); first = last, ++all_facets) {
      while (last < sides.size() && sides[last].corners == sides[first].corners) ++last;
      const Side& side = sides[last - 1];
      if (last - first == 1) {
        boundary.push_back(static_cast<Id>(mesh.facets.size()));
        mesh.facets.push_back(side.corners);
      } else if (last - first > 2 || side.reversed == sides[first].reversed) {
        refuse_cell(mesh.cells[side.cell], origins[side.cell], "overlaps a neighbour");
      }
    }
    return sides;
  }

  void name_facets(const MeshInput<Dim>& input, const std::vector<Id>& number,
                   const std::vector<Side>& sides) {
    std::map<Corners<Dim>, Id> listed;
    for (Id f = 0; f < std::ssize(mesh.facets); ++f) listed.emplace(mesh.facets[f], f);
    for (const auto& [name, facets] : input.facets) {
      require(!name.empty(), "mesh: a part has an empty name");
      std::vector<Corners<Dim>> members;
      for (const auto& facet : facets) {
        Corners<Dim> corners{};
        for (int k = 0; k < Dim; ++k) {
          corners[k] = facet[k] >= 0 && facet[k] < std::ssize(number) ? number[facet[k]] : -1;
        }
        std::sort(corners.begin(), corners.end());
        const auto side = std::lower_bound(sides.begin(), sides.end(), Side{corners, false, 0});
        if (side == sides.end() || side->corners != corners) {
          throw InvalidElement(fmt::format("mesh: a facet of '{}' is not a side of any cell", name),
                               name, std::ssize(members));
        }
        members.push_back(corners);
      }
      std::sort(members.begin(), members.end());
      members.erase(std::unique(members.begin(), members.end()), members.end());
      for (const auto& corners : members) {
        const auto [entry, is_new] = listed.emplace(corners, static_cast<Id>(mesh.facets.size()));
        if (is_new) mesh.facets.push_back(corners);
        parts[name].push_back(entry->second);
      }
    }
  }

  [[noreturn]] void refuse_cell(const Corners<Dim + 1>& cell, Id origin, const char* fault) const {
    const std::string place = Function<Dim>::describe(mesh.centroid(cell));
    throw InvalidElement(fmt::format("mesh: the cell at {} {}", place, fault), "", origin);
  }
};

}  // namespace detail::unstructured
}  // namespace mlsgd
