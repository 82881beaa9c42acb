#pragma once

#include <memory>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/mesh/coarser.hpp>
#include <mlsgd/mesh/edge_collapse.hpp>
#include <span>

namespace mlsgd {

/// Triangles or tetrahedra, and their uniform refinements. Copies share the levels, which are built
/// when they are first needed, from any thread. Nodes are numbered anew for locality, alike in
/// every run; `input_node` leads back to the input.
template <int Dim>
requires(Dim == 2 || Dim == 3) class Mesh {
 public:
  static constexpr int dimension = Dim;

  /// Throws InvalidElement for a flat cell, overlapping cells or a stray facet.
  explicit Mesh(const MeshInput<Dim>& input) : shared_(std::make_shared<const Shared>(input)) {}

  [[nodiscard]] Index nodes(int level) const { return counts(level).nodes; }
  [[nodiscard]] Index edges(int level) const { return counts(level).edges; }
  [[nodiscard]] Index cells(int level) const { return counts(level).cells; }
  [[nodiscard]] Index simplices(int level) const { return cells(level); }
  [[nodiscard]] double measure() const { return shared_->coarsest.measure; }

  /// The position in MeshInput::points of a node of level 0.
  [[nodiscard]] Index input_node(Index node) const { return shared_->coarsest.input_nodes[node]; }

  [[nodiscard]] const detail::FileOrder& node_order() const { return shared_->coarsest.node_order; }
  [[nodiscard]] const detail::FileOrder& cell_order() const { return shared_->coarsest.cell_order; }
  /// The names of the coordinates.
  [[nodiscard]] const std::string& axes() const { return shared_->coarsest.axes; }
  [[nodiscard]] const std::vector<std::string>& warnings() const {
    return shared_->coarsest.warnings;
  }

  [[nodiscard]] Point<Dim> point(int level, Index node) const { return tables(level).points[node]; }

  /// Positively oriented.
  [[nodiscard]] Simplex<Dim> simplex(int level, Index cell) const {
    return widened(tables(level).cells[cell]);
  }

  [[nodiscard]] std::array<Index, 2> parents(int level, Index node) const {
    return widened(tables(level).parents[node]);
  }

  [[nodiscard]] std::vector<std::string> boundary_names() const {
    return names_in(shared_->coarsest.parts);
  }
  [[nodiscard]] std::vector<std::string> group_names() const {
    return names_in(shared_->coarsest.groups);
  }
  [[nodiscard]] std::vector<std::string> point_names() const {
    return names_in(shared_->coarsest.named_points);
  }

  /// Why a name that the mesh or its file has is no part of the boundary. Empty for other names.
  [[nodiscard]] std::string why_no_part(const std::string& name) const {
    const auto& coarsest = shared_->coarsest;
    if (coarsest.unusable.contains(name)) return coarsest.unusable.at(name);
    if (coarsest.named_points.contains(name)) return "is a point";
    return coarsest.groups.contains(name) ? "is a group of cells, not of their sides" : "";
  }

  /// The cells of level 0 in a named group. Throws InvalidInput, naming the `asker`, if there is
  /// none.
  [[nodiscard]] const std::vector<Index>& group(const std::string& name,
                                                std::string_view asker = "mesh") const {
    const auto& coarsest = shared_->coarsest;
    if (coarsest.groups.contains(name)) return coarsest.groups.at(name);
    if (coarsest.unusable.contains(name))
      detail::fail("{}: \"{}\" {}", asker, name, coarsest.unusable.at(name));
    std::string known;
    for (const std::string& other : group_names()) known += (known.empty() ? "" : ", ") + other;
    detail::fail("{}: the mesh has no group of cells \"{}\", but {}. Without one, give a region",
                 asker, name, known.empty() ? "none at all" : known);
  }

  [[nodiscard]] std::vector<Simplex<Dim - 1>> facets(int level, const std::string& name) const {
    std::vector<Simplex<Dim - 1>> found;
    const auto& all = tables(level).facets;
    const Index children = Index{1} << ((Dim - 1) * level);
    for (const Index facet : part(name)) {
      for (Index k = 0; k < children; ++k) found.push_back(widened(all[facet * children + k]));
    }
    return found;
  }

  /// The memory of the levels up to this one, once they are built.
  [[nodiscard]] double bytes(int level) const {
    const auto [node_count, edge_count, facet_count, cell_count] = counts(level);
    const double own = (8.0 * Dim + 12) * static_cast<double>(node_count) +
                       4 * static_cast<double>(edge_count) +
                       4.0 * (Dim + 2) * static_cast<double>(cell_count);
    return own + (level > 0 ? bytes(level - 1) : 0);
  }

  /// For the library's own use: a level's arrays.
  [[nodiscard]] const detail::unstructured::MeshLevel<Dim>& tables(int level) const {
    if (level == 0) return shared_->coarsest.mesh;
    return shared_->refined.get(level, [&] {
      detail::require<MemoryExceeded>(cells(level) <= detail::max_mesh_cells,
                                      "mesh: {} refinements exceed the limit of {} cells", level,
                                      detail::max_mesh_cells);
      return detail::unstructured::Refinement<Dim>::of(tables(level - 1));
    });
  }

  /// For the library's own use: level 0 with its names, and the tree that finds its cells.
  [[nodiscard]] const detail::unstructured::CoarsestLevel<Dim>& coarsest() const {
    return shared_->coarsest;
  }
  [[nodiscard]] detail::LazyLevels<std::shared_ptr<const detail::CellTree<Dim>>>& trees() const {
    return shared_->trees;
  }

  /// For the library's own use: a part's positions in `tables(0).facets`.
  [[nodiscard]] std::span<const detail::unstructured::Id> part(const std::string& name) const {
    const auto found = shared_->coarsest.parts.find(name);
    if (found == shared_->coarsest.parts.end()) return {};
    return found->second;
  }

  /// For the library's own use: the same, and after all facets the named points.
  [[nodiscard]] std::vector<Index> pieces(const std::string& name) const {
    std::vector<Index> found(part(name).begin(), part(name).end());
    const auto points = shared_->coarsest.named_points.find(name);
    if (!found.empty() || points == shared_->coarsest.named_points.end()) return found;
    for (Index k = points->second.begin; k < points->second.end; ++k)
      found.push_back(std::ssize(tables(0).facets) + k);
    return found;
  }

  /// For the library's own use: calls `visit(nodes)` for each facet of a piece, or for its point.
  template <class Visit>
  void for_each_in_piece(int level, Index piece, const Visit& visit) const {
    const auto& mesh = tables(level);
    const Index point = piece - std::ssize(tables(0).facets);
    if (point >= 0) return visit(Simplex<0>{mesh.named_nodes[point]});
    const Index children = Index{1} << ((Dim - 1) * level);
    for (Index k = 0; k < children; ++k) visit(widened(mesh.facets[piece * children + k]));
  }

 private:
  template <class Value>
  static std::vector<std::string> names_in(const std::map<std::string, Value>& named) {
    std::vector<std::string> names;
    for (const auto& entry : named) {
      if (!entry.first.empty()) names.push_back(entry.first);
    }
    return names;
  }

  struct Shared {
    explicit Shared(const MeshInput<Dim>& input) : coarsest(input) {}
    detail::unstructured::CoarsestLevel<Dim> coarsest;
    mutable detail::LazyLevels<detail::unstructured::MeshLevel<Dim>> refined;
    mutable detail::LazyLevels<std::shared_ptr<const detail::CellTree<Dim>>> trees;
  };

  struct Counts {
    Index nodes, edges, facets, cells;
  };

  [[nodiscard]] Counts counts(int level) const {
    const auto& mesh = shared_->coarsest.mesh;
    Counts n{mesh.graph.nodes(), mesh.graph.edges(), shared_->coarsest.all_facets,
             std::ssize(mesh.cells)};
    for (int step = 0; step < level; ++step) {
      const Index edges = 2 * n.edges + (Dim == 2 ? 3 * n.cells : 3 * n.facets + n.cells);
      const Index facets = Dim == 2 ? edges : 4 * n.facets + 8 * n.cells;
      n = {std::min(n.nodes + n.edges, detail::too_many), std::min(edges, detail::too_many),
           std::min(facets, detail::too_many), std::min(n.cells << Dim, detail::too_many)};
    }
    return n;
  }

  template <std::size_t Count>
  static std::array<Index, Count> widened(const detail::unstructured::Corners<Count>& corners) {
    std::array<Index, Count> wide{};
    std::copy(corners.begin(), corners.end(), wide.begin());
    return wide;
  }

  std::shared_ptr<const Shared> shared_;
};

/// With some of its nodes, and its names. Nothing if the mesh is small, or few nodes can go.
template <int Dim>
std::optional<Mesh<Dim>> coarser_mesh(const Mesh<Dim>& mesh) {
  if (mesh.nodes(0) < detail::least_nodes_to_coarsen) return {};
  try {
    const Mesh<Dim> coarse(detail::unstructured::EdgeCollapse<Dim>(mesh.coarsest()).input());
    if (2 * coarse.nodes(0) <= mesh.nodes(0)) return coarse;
  } catch (const detail::InvalidElement&) {
    // A curved side has come to cross another.
  }
  return {};
}

}  // namespace mlsgd
