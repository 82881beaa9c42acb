#pragma once

// Tables of measurements and of scattered data.

#include <mlsgd/fields/measurement.hpp>
#include <mlsgd/io/table.hpp>
#include <mlsgd/mesh/hierarchy.hpp>
#include <mlsgd/mesh/scattered.hpp>

namespace mlsgd {

/// The rows of a table that have a value.
template <int Dim>
struct PointValues {
  std::vector<Measurement<Dim>> rows;
  int axes = Dim;      ///< One less where a 3D domain's table has no z.
  std::string column;  ///< Of the values.
  Index without_data = 0;
};

/// From a column for each of the `axes`, `value` and perhaps `error`. Without `value`, the only
/// column beside those and `name` stands for it. An empty cell, NA, NaN, -9999 and ±1e30 and beyond
/// mark a row without data.
template <int Dim>
requires Dimension<Dim> PointValues<Dim> values_in(const Table& table,
                                                   std::string_view axes = "xyz") {
  constexpr double usual_mark = -9999, huge = 0.999e30;
  static const std::vector<std::string> marks = {"",     "na",   "n/a",    "#n/a", "nan",
                                                 "null", "none", "nodata", "-"};
  const bool lacks_depth = Dim == 3 && !table.has({axes[2]});
  PointValues<Dim> found{{}, lacks_depth ? Dim - 1 : Dim, "value"};
  std::vector<std::string> others = table.columns();
  std::erase_if(others, [&](const std::string& name) {
    return name.empty() || name == "name" || name == "id" || name == "error" ||
           (name.size() == 1 && axes.substr(0, Dim).find(name) != std::string_view::npos);
  });
  if (!table.has("value") && others.size() == 1) found.column = others[0];
  require(table.has(found.column), "it has no column \"value\", only {}",
          words::excerpt(words::joined(table.columns())));
  for (Index row = 0; row < table.rows(); ++row) {
    const bool is_marked = std::count(marks.begin(), marks.end(),
                                      words::lower_case(table.text(row, found.column))) > 0;
    const double value = is_marked ? usual_mark : table.number(row, found.column);
    if (value == usual_mark || std::abs(value) >= huge) {
      ++found.without_data;
      continue;
    }
    Measurement<Dim>& one = found.rows.emplace_back(
        Measurement<Dim>{{}, value, table.optional_number(row, "error").value_or(0)});
    for (int axis = 0; axis < found.axes; ++axis) one.at[axis] = table.number(row, {axes[axis]});
  }
  require(!found.rows.empty(), "none of its rows has a value");
  return found;
}

/// The `scattered_function` of a table's values. Throws where the points are far from the mesh.
template <MeshHierarchy M>
Function<M::dimension> scattered_function(const M& mesh, const PointValues<M::dimension>& given) {
  constexpr int dim = M::dimension;
  constexpr Index most_probes = 4096;
  constexpr double margin = 0.5, speck = 0.005;
  Extent<dim> domain, data;
  const Index nodes = mesh.nodes(0);
  for (Index node = nodes - 1; node > 0; node -= nodes / most_probes + 1)
    domain.include(mesh.point(0, node));
  domain.include(mesh.point(0, 0));
  std::vector<Point<dim>> points;
  std::vector<double> values;
  for (const Measurement<dim>& row : given.rows) {
    data.include(points.emplace_back(row.at));
    values.push_back(row.value);
  }
  bool are_apart = false;
  double share = 0;
  for (int axis = 0; axis < given.axes; ++axis) {
    are_apart =
        are_apart || std::max(data.lower[axis] - domain.upper[axis],
                              domain.lower[axis] - data.upper[axis]) > margin * domain.length(axis);
    share = std::max(share, data.length(axis) / domain.length(axis));
  }
  const std::string axes = axes_of(mesh);
  require(!are_apart && (share == 0 || share > speck),
          "its points do not cover the domain: they lie between {} and {}, and it between {} and "
          "{}. Give them in the mesh's own coordinates and units",
          detail::describe_point(data.lower, axes), detail::describe_point(data.upper, axes),
          detail::describe_point(domain.lower, axes), detail::describe_point(domain.upper, axes));
  return scattered_function<dim>(points, values, given.axes);
}

}  // namespace mlsgd
