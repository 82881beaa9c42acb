#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <limits>
#include <mlsgd/io/atomic_file.hpp>
#include <mlsgd/mesh/hierarchy.hpp>

namespace mlsgd {

/// A view of one value for each node, under the name that viewers show.
struct NodalArray {
  std::string name;
  std::span<const double> values;

  NodalArray(std::string label, const Vector& nodal)
      : name(std::move(label)), values(nodal.data(), static_cast<std::size_t>(nodal.size())) {}
};

namespace detail {

inline std::string xml_escaped(std::string_view text) {
  std::string escaped;
  for (const char c : text) {
    if (static_cast<unsigned char>(c) < ' ') {
      escaped += ' ';
    } else if (std::string_view("<>&\"'").find(c) != std::string_view::npos) {
      escaped += fmt::format("&#{};", int{c});
    } else {
      escaped += c;
    }
  }
  return escaped;
}

/// Base64 in pieces, so that no array is held twice.
class Base64Writer {
 public:
  explicit Base64Writer(AtomicFile& file) : file_(file) {}

  template <class T>
  requires std::is_trivially_copyable_v<T> &&(sizeof(T) <= 64) void put(const T& value) {
    std::memcpy(&bytes_[size_], &value, sizeof(T));
    size_ += sizeof(T);
    if (size_ < chunk) return;
    encode(chunk);
    size_ -= chunk;
    std::memcpy(bytes_.data(), &bytes_[chunk], size_);
  }

  void finish() {
    bytes_[size_] = bytes_[size_ + 1] = 0;
    encode(size_);
  }

 private:
  static constexpr std::size_t chunk = 3072;

  void encode(std::size_t count) {
    constexpr std::string_view digits =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    std::array<char, chunk / 3 * 4> text;
    std::size_t size = 0;
    for (std::size_t at = 0; at < count; at += 3) {
      const unsigned bits = bytes_[at] << 16 | bytes_[at + 1] << 8 | bytes_[at + 2];
      for (int shift = 18; shift >= 0; shift -= 6) text[size++] = digits[bits >> shift & 63];
    }
    for (std::size_t missing = (3 - count % 3) % 3; missing > 0; --missing) {
      text[size - missing] = '=';
    }
    file_.write({text.data(), size});
  }

  AtomicFile& file_;
  std::array<std::uint8_t, chunk + 64> bytes_{};
  std::size_t size_ = 0;
};

template <std::invocable<Index> Item>
void write_data_array(AtomicFile& file, std::string_view attributes, Index count, Item item) {
  file.write(fmt::format(R"(<DataArray {} format="binary">)", attributes));
  Base64Writer data(file);
  data.put(static_cast<std::uint64_t>(count) * sizeof(item(0)));
  for (Index i = 0; i < count; ++i) data.put(item(i));
  data.finish();
  file.write("</DataArray>\n");
}

template <MeshHierarchy M>
Point<3> point_in_space(const M& mesh, int level, Index node) {
  Point<3> x{};
  std::copy_n(mesh.point(level, node).begin(), M::dimension, x.begin());
  return x;
}

/// VTK integrates with signed volumes, so each cell is given a positive one.
template <MeshHierarchy M>
Simplex<M::dimension> oriented_simplex(const M& mesh, int level, Index number) {
  Simplex<M::dimension> nodes = mesh.simplex(level, number);
  const Point<3> origin = point_in_space(mesh, level, nodes[0]);
  std::array<Point<3>, 3> edges = {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
  for (int i = 0; i < M::dimension; ++i) {
    edges[i] = point_in_space(mesh, level, nodes[i + 1]);
    for (int axis = 0; axis < 3; ++axis) edges[i][axis] -= origin[axis];
  }
  double volume = 0;
  for (int a = 0; a < 3; ++a) {
    const int b = (a + 1) % 3;
    const int c = (a + 2) % 3;
    volume += edges[0][a] * (edges[1][b] * edges[2][c] - edges[1][c] * edges[2][b]);
  }
  if (volume < 0) std::swap(nodes[0], nodes[1]);
  return nodes;
}

template <std::signed_integral Id, MeshHierarchy M>
void write_cells(AtomicFile& file, const M& mesh, int level) {
  constexpr int corners = M::dimension + 1;
  constexpr std::array<std::uint8_t, 3> line_triangle_tetrahedron = {3, 5, 10};
  const std::string type = fmt::format(R"(type="Int{}")", 8 * sizeof(Id));
  const Index cells = mesh.simplices(level);
  write_data_array(file, type + R"( Name="connectivity")", cells, [&](Index i) {
    std::array<Id, corners> ids{};
    std::copy_n(oriented_simplex(mesh, level, i).begin(), corners, ids.begin());
    return ids;
  });
  write_data_array(file, type + R"( Name="offsets")", cells,
                   [](Index i) { return static_cast<Id>((i + 1) * corners); });
  write_data_array(file, R"(type="UInt8" Name="types")", cells,
                   [&](Index) { return line_triangle_tetrahedron[M::dimension - 1]; });
}

}  // namespace detail

/// One level of a mesh with values at its nodes, for ParaView, VTK and meshio.
template <MeshHierarchy M>
void write_vtu(AtomicFile& file, const M& mesh, int level, const std::vector<NodalArray>& arrays) {
  const Index nodes = mesh.nodes(level);
  const Index cells = mesh.simplices(level);
  file.write(fmt::format(R"(<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{}Endian" header_type="UInt64">
<UnstructuredGrid>
<Piece NumberOfPoints="{}" NumberOfCells="{}">
<Points>
)",
                         std::endian::native == std::endian::big ? "Big" : "Little", nodes, cells));
  const std::string axes = detail::axes_of(mesh);
  detail::write_data_array(file, R"(type="Float64" NumberOfComponents="3")", nodes, [&](Index i) {
    Point<3> x{};
    for (int axis = 0; axis < M::dimension; ++axis)
      x[std::clamp(axes[axis] - 'x', 0, 2)] = mesh.point(level, i)[axis];
    return x;
  });
  file.write("</Points>\n<Cells>\n");
  if (cells * (M::dimension + 1) <= std::numeric_limits<std::int32_t>::max()) {
    detail::write_cells<std::int32_t>(file, mesh, level);
  } else {
    detail::write_cells<std::int64_t>(file, mesh, level);
  }
  file.write("</Cells>\n<PointData>\n");
  for (const NodalArray& array : arrays) {
    detail::require(std::ssize(array.values) == nodes, "write_vtu: {} has {} values for {} nodes",
                    array.name, array.values.size(), nodes);
    detail::write_data_array(
        file, fmt::format(R"(type="Float64" Name="{}")", detail::xml_escaped(array.name)), nodes,
        [&](Index i) { return array.values[i]; });
  }
  file.write("</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n");
}

template <MeshHierarchy M>
void write_vtu(const std::filesystem::path& path, const M& mesh, int level,
               const std::vector<NodalArray>& arrays) {
  AtomicFile file(path);
  write_vtu(file, mesh, level, arrays);
  file.commit();
}

namespace detail {

/// A .pvd file, with which ParaView plays .vtu files: the time of each, and its path from there.
inline std::string pvd_series(const std::vector<std::pair<double, std::string>>& frames) {
  std::string text =
      "<?xml version=\"1.0\"?>\n<VTKFile type=\"Collection\" version=\"1.0\">\n<Collection>\n";
  for (const auto& [time, file] : frames)
    text +=
        fmt::format("<DataSet timestep=\"{}\" file=\"{}\"/>\n", time, detail::xml_escaped(file));
  return text + "</Collection>\n</VTKFile>\n";
}

}  // namespace detail

}  // namespace mlsgd
