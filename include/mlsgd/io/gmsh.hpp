#pragma once

#include <mlsgd/io/gmsh_sections.hpp>
#include <mlsgd/io/text_file.hpp>
#include <mlsgd/mesh/mesh.hpp>
#include <variant>

namespace mlsgd {

using AnyMesh = std::variant<Mesh<2>, Mesh<3>>;

inline constexpr std::size_t max_gmsh_bytes = std::size_t{1} << 31;

namespace detail::gmsh {

/// Turns what a file says into a Mesh, and traces a fault back to its place in the file.
class Assembly {
 public:
  explicit Assembly(Scanner& in) : in_(in), file_(in) {
    auto& nodes = file_.nodes;
    std::sort(nodes.begin(), nodes.end(), [](const auto& a, const auto& b) {
      return std::tie(a.tag, a.offset) < std::tie(b.tag, b.offset);
    });
    for (std::size_t i = 1; i < nodes.size(); ++i) {
      if (nodes[i].tag != nodes[i - 1].tag) continue;
      in_.fail_at(nodes[i].offset, "$Nodes", fmt::format("node {} appears twice", nodes[i].tag));
    }
  }

  [[nodiscard]] AnyMesh mesh() const {
    int dimension = 0;
    for (const auto& element : file_.elements) {
      dimension = std::max(dimension, element.shape->dimension);
    }
    if (dimension == 3) return mesh_of<3>();
    if (dimension == 2) return mesh_of<2>();
    in_.fail(
        "the file has no triangles or tetrahedra. Once there are physical groups, Gmsh saves only "
        "their elements: put the domain into one as well");
  }

 private:
  using Element = Sections::Element;

  template <int Dim>
  [[nodiscard]] Mesh<Dim> mesh_of() const {
    MeshInput<Dim> input;
    for (const auto& node : file_.nodes) {
      std::copy_n(node.point.begin(), Dim, input.points.emplace_back().begin());
    }
    std::map<std::string, std::vector<const Element*>> sources;
    std::vector<const Element*>& cells = sources[""];
    for (const Element& element : file_.elements) {
      if (element.shape->dimension != Dim) continue;
      input.cells.push_back(corners<Dim>(element));
      cells.push_back(&element);
    }
    if (Dim == 2) require_flat(cells);
    // One line can put any number of facets into any number of groups.
    const std::size_t most_members = in_.size() + 1'000'000;
    std::size_t members = 0;
    for (const Element& element : file_.elements) {
      if (element.shape->dimension != Dim - 1) continue;
      for (const std::string& name : file_.groups(element)) {
        if (++members > most_members) {
          refuse(element, fmt::format("the groups have over {} members in all", most_members));
        }
        input.facets[name].push_back(corners<Dim - 1>(element));
        sources[name].push_back(&element);
      }
    }
    try {
      return Mesh<Dim>(input);
    } catch (const InvalidElement& fault) {
      refuse(*sources[fault.part][fault.position], fault.what());
    }
  }

  template <int Dim>
  [[nodiscard]] Simplex<Dim> corners(const Element& element) const {
    if (!element.shape->is_simplex) {
      refuse(element, fmt::format("the mesh has {}, but P1 elements need triangles or tetrahedra "
                                  "alone: mesh again without Recombine",
                                  element.shape->name));
    }
    Simplex<Dim> found{};
    for (int k = 0; k <= Dim; ++k) found[k] = position(element, element.corners[k]);
    return found;
  }

  [[nodiscard]] Index position(const Element& element, std::uint64_t tag) const {
    const auto& nodes = file_.nodes;
    if (tag - 1 < nodes.size() && nodes[tag - 1].tag == tag) return static_cast<Index>(tag - 1);
    const auto node = std::partition_point(nodes.begin(), nodes.end(),
                                           [&](const auto& other) { return other.tag < tag; });
    if (node == nodes.end() || node->tag != tag) {
      refuse(element, fmt::format("an element has node {}, which is not in $Nodes", tag));
    }
    return node - nodes.begin();
  }

  /// Dropping z from a surface that is not level would give another domain.
  void require_flat(const std::vector<const Element*>& triangles) const {
    const Point<3> first = file_.nodes[corners<2>(*triangles.front())[0]].point;
    double extent = 0;
    double height = 0;
    const Element* highest = triangles.front();
    for (const Element* triangle : triangles) {
      for (const Index node : corners<2>(*triangle)) {
        const Point<3> away = unstructured::difference(file_.nodes[node].point, first);
        extent = std::max({extent, std::abs(away[0]), std::abs(away[1])});
        if (std::abs(away[2]) > height) highest = triangle;
        height = std::max(height, std::abs(away[2]));
      }
    }
    if (height <= 1e-6 * extent) return;
    refuse(*highest,
           fmt::format("the triangles form a surface in space, where z differs by {:g}: a 2D mesh "
                       "must lie in a plane of constant z, and a 3D mesh needs tetrahedra",
                       height));
  }

  [[noreturn]] void refuse(const Element& element, std::string_view cause) const {
    if (cause.starts_with("mesh: ")) cause.remove_prefix(6);
    in_.fail_at(element.offset, "$Elements", cause);
  }

  Scanner& in_;
  Sections file_;
};

inline bool is_binary(std::string_view bytes) {
  const std::size_t header = bytes.find("$MeshFormat");
  if (header == std::string_view::npos) return false;
  Scanner in(bytes.substr(header), "");
  for (int k = 0; k < 2; ++k) in.word();
  return in.word() == "1";
}

}  // namespace detail::gmsh

/// The mesh in the bytes of a Gmsh file of format 2.2 or 4.1, text or binary. Its physical curves
/// (in 3D, surfaces) become the named parts. Throws InvalidInput with `name` and the line or byte.
inline AnyMesh parse_gmsh(std::string_view bytes, const std::string& name = "mesh") {
  detail::require(!bytes.empty(), "{}: the file is empty", name);
  detail::require(!bytes.starts_with("\x1F\x8B") && !bytes.starts_with("PK\x03\x04"),
                  "{}: the file is compressed: unpack it first", name);
  std::string text;
  if (!detail::gmsh::is_binary(bytes)) {
    try {
      text = decode_text(bytes);
    } catch (const InvalidInput& fault) {
      detail::fail("{}: {}", name, fault.what());
    }
    bytes = text;
  }
  detail::gmsh::Scanner in(bytes, name);
  return detail::gmsh::Assembly(in).mesh();
}

/// A Gmsh file of either dimension: see parse_gmsh.
inline AnyMesh read_gmsh(const std::filesystem::path& path) {
  std::error_code no_size;
  detail::require(std::filesystem::file_size(path, no_size) <= max_gmsh_bytes || no_size,
                  "{}: is larger than the limit of {} bytes", path.string(), max_gmsh_bytes);
  // A device may never end, and its size says nothing.
  detail::require(!std::filesystem::is_character_file(path, no_size), "{}: is a device, not a file",
                  path.string());
  return parse_gmsh(read_file(path, max_gmsh_bytes), path.string());
}

template <int Dim>
Mesh<Dim> read_gmsh(const std::filesystem::path& path) {
  const AnyMesh mesh = read_gmsh(path);
  detail::require(std::holds_alternative<Mesh<Dim>>(mesh), "{}: holds a mesh in {}D, not in {}D",
                  path.string(), 5 - Dim, Dim);
  return std::get<Mesh<Dim>>(mesh);
}

}  // namespace mlsgd
