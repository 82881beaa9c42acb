#pragma once

#include <memory>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/mesh/mesh_input.hpp>
#include <span>

namespace mlsgd {

/// Triangles or tetrahedra, and their uniform refinements. Copies share the levels, which are built
/// when they are first needed, from any thread. Nodes are numbered anew for locality, alike in
/// every run; `input_node` leads back to the input.
template <int Dim>
requires(Dim == 2 || Dim == 3) class Mesh {
 public:
  static constexpr int dimension = Dim;

  /// Throws InvalidElement for a flat cell, overlapping neighbours or a stray facet.
  explicit Mesh(const MeshInput<Dim>& input) : shared_(std::make_shared<const Shared>(input)) {}

  [[nodiscard]] Index nodes(int level) const { return counts(level).nodes; }
  [[nodiscard]] Index edges(int level) const { return counts(level).edges; }
  [[nodiscard]] Index cells(int level) const { return counts(level).cells; }
  [[nodiscard]] Index simplices(int level) const { return cells(level); }
  [[nodiscard]] double measure() const { return shared_->coarsest.measure; }

  /// The position in MeshInput::points of a node of level 0.
  [[nodiscard]] Index input_node(Index node) const { return shared_->coarsest.input_nodes[node]; }

  [[nodiscard]] Point<Dim> point(int level, Index node) const { return tables(level).points[node]; }

  /// Positively oriented.
  [[nodiscard]] Simplex<Dim> simplex(int level, Index cell) const {
    return widened(tables(level).cells[cell]);
  }

  [[nodiscard]] std::array<Index, 2> parents(int level, Index node) const {
    return widened(tables(level).parents[node]);
  }

  [[nodiscard]] std::vector<std::string> boundary_names() const {
    std::vector<std::string> names;
    for (const auto& part : shared_->coarsest.parts) {
      if (!part.first.empty()) names.push_back(part.first);
    }
    return names;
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
                       4.0 * (Dim + 1) * static_cast<double>(cell_count);
    return own + (level > 0 ? bytes(level - 1) : 0);
  }

  /// For the library's own use: a level's arrays.
  [[nodiscard]] const detail::unstructured::MeshLevel<Dim>& tables(int level) const {
    if (level == 0) return shared_->coarsest.mesh;
    return shared_->refined.get(level, [&] {
      detail::require<MemoryExceeded>(cells(level) <= max_mesh_cells,
                                      "mesh: {} refinements exceed the limit of {} cells", level,
                                      max_mesh_cells);
      return detail::unstructured::Refinement<Dim>::of(tables(level - 1));
    });
  }

  /// For the library's own use: a part's positions in `tables(0).facets`.
  [[nodiscard]] std::span<const detail::unstructured::Id> part(const std::string& name) const {
    const auto found = shared_->coarsest.parts.find(name);
    if (found == shared_->coarsest.parts.end()) return {};
    return found->second;
  }

 private:
  struct Shared {
    explicit Shared(const MeshInput<Dim>& input) : coarsest(input) {}
    detail::unstructured::CoarsestLevel<Dim> coarsest;
    mutable detail::LazyLevels<detail::unstructured::MeshLevel<Dim>> refined;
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
      n = {std::min(n.nodes + n.edges, too_many), std::min(edges, too_many),
           std::min(facets, too_many), std::min(n.cells << Dim, too_many)};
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

}  // namespace mlsgd
