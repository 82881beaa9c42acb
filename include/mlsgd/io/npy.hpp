#pragma once

#include <bit>
#include <cstring>
#include <istream>
#include <mlsgd/core/types.hpp>
#include <mlsgd/io/atomic_file.hpp>
#include <mlsgd/io/read_file.hpp>
#include <mlsgd/io/words.hpp>
#include <mlsgd/mesh/hierarchy.hpp>

namespace mlsgd {

/// The extent of each axis, the slowest first.
using Shape = std::vector<Index>;

/// An array of any real NumPy type and order, as doubles in C order.
struct NpyArray {
  Shape shape;
  Vector values;
};

namespace detail {

inline constexpr Index max_npy_values = Index{1} << 31;

}  // namespace detail

/// As Python prints it: "(17, 33)" or "(9,)".
inline std::string describe(const Shape& shape) {
  std::string text;
  for (const Index extent : shape) text += fmt::format("{}{}", text.empty() ? "" : ", ", extent);
  return "(" + text + (shape.size() == 1 ? ",)" : ")");
}

namespace detail {

inline constexpr std::string_view npy_magic = "\x93NUMPY";

struct NpyHeader {
  Shape shape;
  Index count = 1;
  char kind = 'f';
  int item_size = 8;
  bool big_endian = false;
  bool fortran_order = false;
};

inline std::string read_npy_bytes(std::istream& in, std::size_t count) {
  std::string bytes(count, '\0');
  require(in.read(bytes.data(), std::ssize(bytes)).good(), "is cut short");
  return bytes;
}

inline std::uint64_t unsigned_from(const char* bytes, int size, bool big_endian) {
  std::uint64_t bits = 0;
  for (int i = 0; i < size; ++i) {
    bits = bits << 8 | static_cast<std::uint8_t>(bytes[big_endian ? i : size - 1 - i]);
  }
  return bits;
}

/// What follows a key in the header's Python dictionary.
inline std::string_view npy_entry(std::string_view dictionary, std::string_view key) {
  const std::size_t at = dictionary.find(key);
  const std::size_t colon = dictionary.find(':', at);
  require(colon != std::string_view::npos, "has no '{}' in its header", key);
  return trimmed(dictionary.substr(colon + 1));
}

inline void parse_npy_type(std::string_view text, NpyHeader& header) {
  const std::string_view type = text.substr(0, text.find_first_of(",}"));
  const bool plain = type.size() == 5 && std::strchr("<>|=", type[1]) != nullptr;
  const std::string_view code = plain ? type.substr(2, 2) : "";
  constexpr std::array<std::string_view, 12> codes = {"f8", "f4", "f2", "i8", "i4", "i2",
                                                      "i1", "u8", "u4", "u2", "u1", "b1"};
  require(std::find(codes.begin(), codes.end(), code) != codes.end(),
          "holds the type {}, not real numbers; save it with astype(float)", excerpt(type));
  header.big_endian = type[1] == '>' || (type[1] == '=' && std::endian::native == std::endian::big);
  header.kind = code[0];
  header.item_size = code[1] - '0';
}

inline void parse_npy_shape(std::string_view text, NpyHeader& header, Index most) {
  constexpr std::size_t max_axes = 32;
  require(take(text, "("), "has a damaged shape in its header");
  while (!take(text = trimmed(text), ")")) {
    const std::optional<double> extent = to_number(take_while(text, is_digit));
    require(extent && header.shape.size() < max_axes, "has a damaged shape in its header");
    require(*extent * static_cast<double>(std::max<Index>(header.count, 1)) <=
                static_cast<double>(most),
            "has more than the limit of {} values", most);
    header.shape.push_back(static_cast<Index>(*extent));
    header.count *= header.shape.back();
    take(text, "L");  // Python 2 wrote it.
    take(text = trimmed(text), ",");
  }
}

inline NpyHeader read_npy_header(std::istream& in, Index most = max_npy_values) {
  std::string start(8, '\0');
  in.read(start.data(), std::ssize(start));
  require(!start.starts_with("PK"), "is an .npz archive; save one array with numpy.save");
  require(start.starts_with(npy_magic), "is not a NumPy .npy file");
  require(start[6] >= 1 && start[6] <= 3, "has the unknown .npy version {}", int{start[6]});
  const int width = start[6] == 1 ? 2 : 4;
  const std::uint64_t size = unsigned_from(read_npy_bytes(in, width).data(), width, false);
  require(size <= 0xFFFF, "has a header of {} bytes, above the limit of 65535", size);
  const std::string dictionary = read_npy_bytes(in, size);

  NpyHeader header;
  parse_npy_type(npy_entry(dictionary, "descr"), header);
  parse_npy_shape(npy_entry(dictionary, "shape"), header, most);
  const std::string_view order = npy_entry(dictionary, "fortran_order");
  header.fortran_order = order.starts_with("True");
  require(header.fortran_order || order.starts_with("False"), "has a damaged order in its header");
  return header;
}

/// Throws unless what follows the header is just its data.
inline void require_whole(std::istream& in, const NpyHeader& header) {
  const std::streampos start = in.tellg();
  const Index held = in.seekg(0, std::ios::end).tellg() - start;
  require(in.seekg(start) && held == header.count * header.item_size,
          "has {} bytes of data, but its shape {} needs {}", held, describe(header.shape),
          header.count * header.item_size);
}

inline double from_half(std::uint64_t bits) {
  const int exponent = static_cast<int>(bits >> 10 & 31);
  const auto fraction = static_cast<double>(bits & 1023);
  const double size = exponent == 31  ? (fraction == 0 ? HUGE_VAL : std::nan(""))
                      : exponent == 0 ? std::ldexp(fraction, -24)
                                      : std::ldexp(1024 + fraction, exponent - 25);
  return bits >> 15 != 0 ? -size : size;
}

inline double npy_value(const char* bytes, const NpyHeader& header) {
  const std::uint64_t bits = unsigned_from(bytes, header.item_size, header.big_endian);
  if (header.kind == 'f') {
    return header.item_size == 8   ? std::bit_cast<double>(bits)
           : header.item_size == 4 ? std::bit_cast<float>(static_cast<std::uint32_t>(bits))
                                   : from_half(bits);
  }
  const int spare = 64 - 8 * header.item_size;
  return header.kind == 'i' ? static_cast<double>(static_cast<std::int64_t>(bits << spare) >> spare)
                            : static_cast<double>(bits);
}

/// Where the value that is stored at `position` belongs in C order.
inline Index c_position(Index position, const NpyHeader& header) {
  if (!header.fortran_order) return position;
  Index place = 0;
  for (const Index extent : header.shape) {
    place = place * extent + position % extent;
    position /= extent;
  }
  return place;
}

}  // namespace detail

/// Reads from a stream that can seek. Allocates only what the stream really holds, and refuses
/// more than `max_values`.
inline NpyArray read_npy(std::istream& in, Index max_values = detail::max_npy_values) {
  const detail::NpyHeader header = detail::read_npy_header(in);
  detail::require_whole(in, header);
  detail::require<MemoryExceeded>(header.count <= max_values,
                                  "has {} values, and memory has room for {}", header.count,
                                  max_values);
  NpyArray array{header.shape, Vector(header.count)};
  constexpr Index chunk = 8192;
  for (Index first = 0; first < header.count; first += chunk) {
    const Index count = std::min(chunk, header.count - first);
    const std::string bytes = detail::read_npy_bytes(in, count * header.item_size);
    for (Index i = 0; i < count; ++i) {
      array.values[detail::c_position(first + i, header)] =
          detail::npy_value(&bytes[i * header.item_size], header);
    }
  }
  return array;
}

inline NpyArray read_npy(const std::filesystem::path& path,
                         Index max_values = detail::max_npy_values) {
  std::ifstream file = detail::open_for_reading(path);
  try {
    return read_npy(file, max_values);
  } catch (const MemoryExceeded& error) {
    detail::fail<MemoryExceeded>("{}: {}", path.string(), error.what());
  } catch (const InvalidInput& error) {
    detail::fail("{}: {}", path.string(), error.what());
  }
}

namespace detail {

/// Starts a float64 array. Its values follow in C order, in as many `file.write` calls as suit.
inline void write_npy_header(AtomicFile& file, const Shape& shape) {
  std::string dictionary =
      fmt::format("{{'descr': '{}f8', 'fortran_order': False, 'shape': {}, }}",
                  std::endian::native == std::endian::big ? '>' : '<', describe(shape));
  constexpr Index before = 10;  // The magic, the version and the dictionary's size.
  const Index size = detail::round_up(before + std::ssize(dictionary) + 1, 64) - before;
  dictionary.resize(size - 1, ' ');
  file.write(fmt::format("{}\x01{}{}{}{}\n", detail::npy_magic, '\0', static_cast<char>(size & 255),
                         static_cast<char>(size >> 8), dictionary));
}

}  // namespace detail

inline void write_npy(AtomicFile& file, const Shape& shape, In values) {
  const Index count = std::accumulate(shape.begin(), shape.end(), Index{1}, std::multiplies<>());
  detail::require(count == values.size(), "write_npy: {} values do not fill the shape {}",
                  values.size(), describe(shape));
  detail::write_npy_header(file, shape);
  file.write(std::span(values.data(), static_cast<std::size_t>(count)));
}

inline void write_npy(const std::filesystem::path& path, const Shape& shape, In values) {
  AtomicFile file(path);
  write_npy(file, shape, values);
  file.commit();
}

/// The shape of an array of nodal values: on a box, one extent for each axis with x last.
template <MeshHierarchy M>
Shape nodal_shape(const M& mesh, int level) {
  if constexpr (requires { mesh.cells(level, 0); }) {
    Shape extents;
    for (int axis = M::dimension - 1; axis >= 0; --axis)
      extents.push_back(mesh.cells(level, axis) + 1);
    return extents;
  } else {
    return {mesh.nodes(level)};
  }
}

}  // namespace mlsgd
