#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/fields/scale.hpp>
#include <mlsgd/io/array_order.hpp>
#include <mlsgd/io/no_data.hpp>
#include <mlsgd/io/nodal_function.hpp>
#include <mlsgd/io/npy.hpp>

namespace mlsgd {

struct ArrayOptions {
  ArrayOrder order = ArrayOrder::unstated;
  /// Whether infinity, ±1e30 and beyond mark missing data as NaN does, and so does a number such
  /// as -999 far from all others. In a bound they are numbers.
  bool has_marks = true;
  double missing = NAN;           ///< What stands where there are none. For a mask, give 0.
  Scale scale = Scale::unstated;  ///< Of conductivities, which then become natural logarithms.
};

template <int Dim>
struct ArrayData {
  Function<Dim> function;
  bool has_gaps = false;
  std::string warning{};  ///< Empty unless the order was in doubt.
  /// What the values belong to and, unless it is the mesh's own order, where the array has each.
  int level = 0;
  bool on_cells = false;
  std::vector<Index> positions{};
};

namespace detail {

/// A row or a column counts as a flat list.
inline Shape squeezed(Shape shape) {
  std::erase(shape, 1);
  return shape;
}

/// Finds out what an array's values belong to.
template <MeshHierarchy M>
class ArrayReader {
  static constexpr int dim = M::dimension;
  static constexpr bool is_box = std::same_as<M, Box<dim>>;

 public:
  ArrayReader(const M& mesh, NpyArray array, const ArrayOptions& options)
      : mesh_(mesh), array_(std::move(array)), shape_(squeezed(array_.shape)), options_(options) {}

  ArrayData<dim> read() {
    require(!is_box || options_.order == ArrayOrder::unstated, "a box has only one order");
    if constexpr (!is_box) {
      if (shape_.size() == 2 && shape_[1] == dim + 1) return by_coordinates();
    }
    for (const bool on_cells : {false, true}) {
      if constexpr (!is_box) {
        if (shape_ == Shape{order_of(on_cells).count}) return on_input_mesh(on_cells);
      }
      for (int level = 0; options_.order != ArrayOrder::msh && level <= max_level &&
                          count(level, on_cells) <= array_.values.size();
           ++level) {
        if (shape_ == squeezed(shape_of(level, on_cells)) ||
            shape_ == squeezed({count(level, on_cells)}))
          return data(level, on_cells, std::move(array_.values));
      }
    }
    refuse();
  }

 private:
  [[nodiscard]] Index count(int level, bool on_cells) const {
    return on_cells ? mesh_.cells(level) : mesh_.nodes(level);
  }

  [[nodiscard]] Shape shape_of(int level, bool on_cells) const {
    if (!is_box) return {count(level, on_cells)};
    Shape shape = nodal_shape(mesh_, level);
    for (Index& extent : shape) extent -= on_cells ? 1 : 0;
    return shape;
  }

  [[nodiscard]] const auto& order_of(bool on_cells) const {
    return on_cells ? mesh_.cell_order() : mesh_.node_order();
  }

  [[nodiscard]] Vector marked(Vector values) const {
    constexpr double usual = 1e20;  // Where all values are beyond it, the units are just large.
    const bool has_marks =
        options_.has_marks &&
        std::any_of(values.begin(), values.end(), [](double v) { return std::abs(v) < usual; });
    constexpr double boundless = 1e30;  // Unlike infinity, it can be interpolated.
    for (double& value : values) {
      if (std::isinf(value)) value = options_.has_marks ? NAN : std::copysign(boundless, value);
      if (has_marks && is_huge_mark(value)) value = NAN;
    }
    if (has_marks)
      clear_stray_marks({values.data(), static_cast<std::size_t>(values.size())}, true);
    return values;
  }

  [[nodiscard]] ArrayData<dim> data(int level, bool on_cells, Vector values) const {
    values = marked(std::move(values));
    for (double& value : values)
      value = std::isnan(value) ? options_.missing : natural_logarithm(value, options_.scale);
    const bool has_gaps =
        std::any_of(values.begin(), values.end(), [](double v) { return std::isnan(v); });
    return {on_cells ? cell_function(mesh_, level, std::move(values))
                     : nodal_function(mesh_, level, std::move(values)),
            has_gaps,
            {},
            level,
            on_cells};
  }

  /// Either order may be meant. Data are smooth far more often in the right one.
  [[nodiscard]] ArrayData<dim> on_input_mesh(bool on_cells) const {
    constexpr double clearly = 0.5;
    const Vector given = marked(array_.values);
    Vector ours(count(0, on_cells));
    for (Index i = 0; i < ours.size(); ++i) ours[i] = given[order_of(on_cells).positions[i]];
    const bool fits = ours.size() == given.size();
    if (options_.order == ArrayOrder::vtu && !fits) refuse();
    if (options_.order == ArrayOrder::vtu) return data(0, on_cells, given);
    const auto reordered = [&] {
      ArrayData<dim> found = data(0, on_cells, ours);
      found.positions.assign(order_of(on_cells).positions.begin(),
                             order_of(on_cells).positions.end());
      return found;
    };
    const auto same = [](double a, double b) { return a == b || (std::isnan(a) && std::isnan(b)); };
    if (options_.order == ArrayOrder::msh || !fits ||
        std::equal(ours.begin(), ours.end(), given.begin(), same))
      return reordered();
    const double as_vtu = roughness(given, on_cells), as_msh = roughness(ours, on_cells);
    const bool is_msh = as_msh < clearly * as_vtu;
    ArrayData<dim> found = is_msh ? reordered() : data(0, on_cells, given);
    if (!(as_vtu < clearly * as_msh)) {
      found.warning = fmt::format(
          R"(its order is not stated, so it was read in that of the {}. Say which is meant, as in {{"file": "data.npy", "order": "msh"}} or "vtu".)",
          is_msh ? ".msh file, in which it is far smoother than in that of the .vtu files"
                 : ".vtu files, though that of the .msh file suits it as well");
    }
    return found;
  }

  /// The sum of the spreads of nodal values within cells, or of cells' values around nodes.
  [[nodiscard]] double roughness(const Vector& values, bool on_cells) const {
    std::vector<Extent<1>> spreads(count(0, !on_cells));
    for (Index cell = 0; cell < mesh_.cells(0); ++cell) {
      for (const Index node : mesh_.simplex(0, cell)) {
        if (const double value = values[on_cells ? cell : node]; !std::isnan(value))
          spreads[on_cells ? node : cell].include({value});
      }
    }
    double sum = 0;
    for (const Extent<1>& spread : spreads) sum += std::max(spread.length(0), 0.0);
    return sum;
  }

  /// Rows of a point and its value: one at each node of a level, or one inside each of its cells.
  [[nodiscard]] ArrayData<dim> by_coordinates() const {
    constexpr double at_the_node = 0.95;
    for (const bool on_cells : {false, true}) {
      for (int level = 0; level <= max_level && count(level, on_cells) <= shape_[0]; ++level) {
        if (count(level, on_cells) != shape_[0]) continue;
        const Locator<M> locate(mesh_, level);
        Vector values(shape_[0]);
        std::vector<bool> seen(shape_[0]);
        for (Index row = 0; row < shape_[0]; ++row) {
          Point<dim> x{};
          std::copy_n(array_.values.data() + row * (dim + 1), dim, x.begin());
          const Location<dim> at = locate(x);
          const auto corner =
              std::max_element(at.weights.begin(), at.weights.end()) - at.weights.begin();
          const Point<dim> side =
              difference(mesh_.point(level, at.nodes[0]), mesh_.point(level, at.nodes[1]));
          const Index place = on_cells ? at.cell : at.nodes[corner];
          const bool is_there =
              at.distance < (1 - at_the_node) * std::sqrt(scalar_product(side, side)) &&
              (on_cells || at.weights[corner] > at_the_node);
          require(is_there && !seen[place], "row {}, at {}, has no {} of its own", row,
                  describe_point(x, axes_of(mesh_)), on_cells ? "cell" : "node");
          seen[place] = true;
          values[place] = array_.values[row * (dim + 1) + dim];
        }
        return data(level, on_cells, std::move(values));
      }
    }
    refuse();
  }

  [[noreturn]] void refuse() const {
    const Shape reversed(shape_.rbegin(), shape_.rend());
    for (int level = 0; level <= max_level && count(level, true) <= array_.values.size() && is_box;
         ++level) {
      for (const bool on_cells : {false, true})
        require(reversed != shape_of(level, on_cells),
                "has the shape {}, not {}: x must be the last axis, so transpose it",
                describe(array_.shape), describe(reversed));
    }
    if constexpr (!is_box) {
      require(options_.order != ArrayOrder::msh,
              "has the shape {}, but the .msh file has {} nodes and {} cells",
              describe(array_.shape), order_of(false).count, order_of(true).count);
    }
    const auto shapes = [&](bool on_cells) {
      return fmt::format("{}, {}, {}", describe(shape_of(0, on_cells)),
                         describe(shape_of(1, on_cells)), describe(shape_of(2, on_cells)));
    };
    fail("its shape {} fits no level of the mesh; they have {} and so on, or for cells {}",
         describe(array_.shape), shapes(false), shapes(true));
  }

  const M& mesh_;
  NpyArray array_;
  Shape shape_;
  ArrayOptions options_;
};

}  // namespace detail

/// An array as a function on a Box or a Mesh. It holds a value for each node or for each cell of
/// any level, and where both fit, nodes win. On a Mesh it may also have rows of a point and its
/// value.
template <MeshHierarchy M>
ArrayData<M::dimension> array_data(const M& mesh, NpyArray array,
                                   const ArrayOptions& options = {}) {
  return detail::ArrayReader<M>(mesh, std::move(array), options).read();
}

}  // namespace mlsgd
