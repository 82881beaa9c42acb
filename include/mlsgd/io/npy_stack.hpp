#pragma once

#include <mlsgd/fields/ensemble.hpp>
#include <mlsgd/io/array_data.hpp>

namespace mlsgd {

namespace detail {

/// Reads a .npy file one slice of its first axis at a time. Each call opens it, so threads may.
class NpySlices {
 public:
  explicit NpySlices(std::filesystem::path path) : path_(std::move(path)) {
    std::ifstream file = open_for_reading(path_);
    header_ = read_npy_header(file, max_stack_values);
    start_ = file.tellg();
    require_whole(file, header_);
    require(header_.shape.size() >= 2 && header_.count > 0,
            "has the shape {}, but an ensemble needs the member as its first axis, and then those "
            "of a field",
            describe(header_.shape));
    slice_ = header_;
    slice_.shape.erase(slice_.shape.begin());
    slice_.count /= count();
    require(slice_.count <= max_npy_values, "a member has more than the limit of {} values",
            max_npy_values);
  }

  static constexpr Index max_stack_values = Index{1} << 44;

  [[nodiscard]] Index count() const { return header_.shape[0]; }
  [[nodiscard]] const Shape& shape() const { return slice_.shape; }

  [[nodiscard]] std::vector<double> operator()(Index number) const {
    constexpr Index chunk_values = 8192;
    std::ifstream file = open_for_reading(path_);
    std::vector<double> values(slice_.count);
    // In Fortran's order the slices are interleaved.
    const Index stride = header_.fortran_order ? count() : 1, size = header_.item_size;
    const Index origin = header_.fortran_order ? number : number * slice_.count;
    const Index chunk = std::max<Index>(chunk_values / stride, 1);
    std::string bytes;
    for (Index first = 0; first < slice_.count; first += chunk) {
      const Index wanted = std::min(chunk, slice_.count - first);
      bytes.resize(((wanted - 1) * stride + 1) * size);
      file.seekg(start_ + (origin + first * stride) * size);
      require(file.read(bytes.data(), std::ssize(bytes)).good(),
              "{}: is cut short, or has changed during the run", path_.string());
      for (Index i = 0; i < wanted; ++i)
        values[c_position(first + i, slice_)] = npy_value(&bytes[i * stride * size], header_);
    }
    return values;
  }

 private:
  std::filesystem::path path_;
  NpyHeader header_, slice_;
  Index start_ = 0;
};

}  // namespace detail

struct NpyStack {
  FieldStack stack;
  std::string warning{};  ///< Empty unless the order was in doubt.
};

/// The fields along the first axis of a .npy file. Each is laid out as `array_data` takes it, but
/// not by coordinates. The file must stay as it is.
template <MeshHierarchy M>
NpyStack npy_stack(const M& mesh, const std::filesystem::path& path,
                   ArrayOrder order = ArrayOrder::unstated, Scale scale = Scale::unstated) {
  const detail::NpySlices slices(path);
  require(std::same_as<M, Box<M::dimension>> || detail::squeezed(slices.shape()).size() <= 1,
          "a member has the shape {}, but on a mesh it needs one value for each node or cell",
          describe(slices.shape()));
  const std::vector<double> first = slices(0);
  const auto found = [&] {
    try {
      return array_data(mesh,
                        {slices.shape(), detail::dense::copy_of({first.data(), std::ssize(first)})},
                        {order, false});
    } catch (const InvalidInput& error) {
      fail("with the member as the first axis, each field: {}", error.what());
    }
  }();
  const auto read = [slices, positions = found.positions](Index member) {
    std::vector<double> given = slices(member), ours(positions.size());
    for (std::size_t i = 0; i < ours.size(); ++i) ours[i] = given[positions[i]];
    return positions.empty() ? given : ours;
  };
  return {{slices.count(), {found.level, found.on_cells}, read, scale}, found.warning};
}

}  // namespace mlsgd
