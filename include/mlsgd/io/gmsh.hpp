#pragma once

#include <mlsgd/io/gmsh_sections.hpp>
#include <mlsgd/io/read_file.hpp>
#include <mlsgd/mesh/mesh.hpp>
#include <variant>

namespace mlsgd {

using AnyMesh = std::variant<Mesh<2>, Mesh<3>>;

namespace detail {

inline constexpr std::size_t max_gmsh_bytes = std::size_t{1} << 31;

}  // namespace detail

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
        "the file has no triangles, quadrilaterals or tetrahedra. Once there are physical groups, "
        "Gmsh saves only "
        "their elements: put the domain into one as well");
  }

 private:
  using Element = Sections::Element;

  template <int Dim>
  [[nodiscard]] Mesh<Dim> mesh_of() const {
    MeshInput<Dim> input;
    input.file.emplace();
    if (Dim == 2) input.axes = plane();
    add_points(input);
    std::vector<const Element*> sources;
    // One line can put any number of elements into any number of groups.
    const std::size_t most_members = in_.size() + 1'000'000;
    std::size_t members = 0;
    Index listed = 0;
    for (const Element& element : file_.elements) {
      const int dimension = element.shape->dimension;
      const Index first = std::ssize(input.cells);
      if (dimension == Dim) {
        add_cells(element, input);
        sources.resize(input.cells.size(), &element);
        input.file->elements.resize(input.cells.size(), listed++);
      }
      for (const std::string& name : file_.groups(element)) {
        if (++members > most_members)
          refuse(element, fmt::format("the groups have over {} members in all", most_members));
        for (Index cell = first; cell < std::ssize(input.cells); ++cell)
          input.groups[name].push_back(cell);
        if (dimension == Dim - 1) input.facets[name].push_back(corners<Dim - 1>(element));
        if (dimension == 0)
          input.named_points[name].push_back(position(element, element.corners[0]));
        if (Dim == 3 && dimension == 1)
          input.file->unusable.try_emplace(
              name, "is a line, and in 3D only surfaces and points take conditions");
      }
    }
    for (const auto& [key, name] : file_.names()) {
      if (input.facets.contains(name) || input.groups.contains(name) ||
          input.named_points.contains(name))
        continue;
      input.file->unusable.try_emplace(name,
                                       "has no elements in the file. \"Save all\" loses the groups "
                                       "in format 2.2: save without it, or as 4.1");
    }
    try {
      return Mesh<Dim>(input);
    } catch (const InvalidElement& fault) {
      refuse(*sources[fault.position], fault.what());
    }
  }

  template <int Dim>
  void add_points(MeshInput<Dim>& input) const {
    std::vector<std::size_t> offsets;
    for (const auto& node : file_.nodes) {
      Point<Dim>& x = input.points.emplace_back();
      for (int axis = 0; axis < Dim; ++axis) x[axis] = node.point[input.axes[axis] - 'x'];
      offsets.push_back(node.offset);
    }
    std::sort(offsets.begin(), offsets.end());
    for (const auto& node : file_.nodes)
      input.file->nodes.push_back(std::lower_bound(offsets.begin(), offsets.end(), node.offset) -
                                  offsets.begin());
  }

  /// A quadrilateral is cut along its shorter diagonal, or along the one that lies inside it.
  template <int Dim>
  void add_cells(const Element& element, MeshInput<Dim>& input) const {
    if constexpr (Dim == 2) {
      if (!element.shape->is_simplex) {
        Simplex<3> quad{};
        for (int k = 0; k < 4; ++k) quad[k] = position(element, element.corners[k]);
        const auto side = [&](int a, int b) {
          return difference(input.points[quad[b]], input.points[quad[a]]);
        };
        const auto turn = [&](int a, int b, int c) {
          return side(a, b)[0] * side(a, c)[1] - side(a, b)[1] * side(a, c)[0];
        };
        const auto is_inside = [&](int a) {
          return turn(a, a + 1, a + 2) * turn(a, a + 2, (a + 3) % 4) > 0;
        };
        // The margin keeps rounding from deciding between equal diagonals.
        const bool shorter = scalar_product(side(1, 3), side(1, 3)) <
                             (1 - 1e-6) * scalar_product(side(0, 2), side(0, 2));
        if (!is_inside(0) && !is_inside(1))
          refuse(element, "a quadrilateral is twisted, or has no area");
        if (is_inside(1) && (shorter || !is_inside(0)))
          std::rotate(quad.begin(), quad.begin() + 1, quad.end());
        input.cells.insert(input.cells.end(),
                           {{quad[0], quad[1], quad[2]}, {quad[0], quad[2], quad[3]}});
        return;
      }
    }
    input.cells.push_back(corners<Dim>(element));
  }

  template <int Dim>
  [[nodiscard]] Simplex<Dim> corners(const Element& element) const {
    if (!element.shape->is_simplex) {
      refuse(
          element,
          fmt::format(
              "the mesh has {}, but a volume needs tetrahedra alone: mesh again without Recombine",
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

  /// The axes of the plane that a surface lies in. Dropping one from any other would change it.
  [[nodiscard]] std::string plane() const {
    Extent<3> box;
    const Element* last = nullptr;
    for (const Element& element : file_.elements) {
      if (element.shape->dimension != 2) continue;
      last = &element;
      for (int k = 0; k < (element.shape->is_simplex ? 3 : 4); ++k)
        box.include(file_.nodes[position(element, element.corners[k])].point);
    }
    int flat = 2;
    for (const int axis : {1, 0}) flat = box.length(axis) < box.length(flat) ? axis : flat;
    if (box.length(flat) > 1e-6 * std::max({box.length(0), box.length(1), box.length(2)})) {
      refuse(*last, fmt::format("the cells form a surface in space, where {} differs by {:g}: a 2D "
                                "mesh must lie in a plane of "
                                "constant x, y or z, and a 3D mesh needs tetrahedra",
                                "xyz"[flat], box.length(flat)));
    }
    return std::string("xyz").erase(flat, 1);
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

/// Gmsh writes UTF-8. For text that an editor has saved otherwise, give `decode_text`.
using TextDecoder = std::string (*)(std::string_view bytes);

/// The mesh in the bytes of a Gmsh file of format 2.2 or 4.1, text or binary. Its physical curves
/// (in 3D, surfaces) become the named parts, and its other groups keep their names too. Throws
/// InvalidInput with `name` and the line or byte.
inline AnyMesh parse_gmsh(std::string_view bytes, const std::string& name = "mesh",
                          TextDecoder decode = nullptr) {
  detail::require(!bytes.empty(), "{}: the file is empty", name);
  detail::require(!bytes.starts_with("\x1F\x8B") && !bytes.starts_with("PK\x03\x04"),
                  "{}: the file is compressed: unpack it first", name);
  std::string text;
  if (decode != nullptr && !detail::gmsh::is_binary(bytes)) {
    try {
      text = decode(bytes);
    } catch (const InvalidInput& fault) {
      detail::fail("{}: {}", name, fault.what());
    }
    bytes = text;
  }
  detail::require(bytes.substr(0, 4).find('\0') == std::string_view::npos,
                  "{}: the file is not in UTF-8: save it so, or read it with decode_text", name);
  if (bytes.starts_with("\xEF\xBB\xBF")) bytes.remove_prefix(3);
  detail::gmsh::Scanner in(bytes, name);
  return detail::gmsh::Assembly(in).mesh();
}

/// A Gmsh file of either dimension: see parse_gmsh.
inline AnyMesh read_gmsh(const std::filesystem::path& path, TextDecoder decode = nullptr) {
  std::error_code no_size;
  detail::require(std::filesystem::file_size(path, no_size) <= detail::max_gmsh_bytes || no_size,
                  "{}: is larger than the limit of {} bytes", path.string(),
                  detail::max_gmsh_bytes);
  // A device may never end, and its size says nothing.
  detail::require(!std::filesystem::is_character_file(path, no_size), "{}: is a device, not a file",
                  path.string());
  return parse_gmsh(detail::read_file(path, detail::max_gmsh_bytes), path.string(), decode);
}

template <int Dim>
Mesh<Dim> read_gmsh(const std::filesystem::path& path, TextDecoder decode = nullptr) {
  const AnyMesh mesh = read_gmsh(path, decode);
  detail::require(std::holds_alternative<Mesh<Dim>>(mesh), "{}: holds a mesh in {}D, not in {}D",
                  path.string(), 5 - Dim, Dim);
  return std::get<Mesh<Dim>>(mesh);
}

}  // namespace mlsgd
