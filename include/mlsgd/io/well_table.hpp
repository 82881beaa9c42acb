#pragma once

// Tables of wells and of points, in and out.

#include <mlsgd/controls/wells.hpp>
#include <mlsgd/io/table.hpp>

namespace mlsgd {

/// From a column for each of the `axes`.
template <int Dim>
requires Dimension<Dim> std::vector<Point<Dim>> points_in(const Table& table,
                                                          std::string_view axes = "xyz") {
  std::vector<Point<Dim>> points(table.rows());
  for (Index row = 0; row < table.rows(); ++row) {
    for (int axis = 0; axis < Dim; ++axis)
      points[row][axis] = table.number(row, std::string(1, axes[axis]));
  }
  return points;
}

/// From the columns `name`, `lower`, `upper`, `price` and `radius`, beside the place. What the
/// table leaves out comes from `usual(place)`, and names from the rows' numbers.
template <int Dim>
requires Dimension<Dim> std::vector<Well<Dim>> wells_in(
    const Table& table, const std::function<Well<Dim>(const Point<Dim>&)>& usual = {},
    std::string_view axes = "xyz") {
  std::vector<Well<Dim>> wells;
  for (const Point<Dim>& at : points_in<Dim>(table, axes)) {
    const Index row = std::ssize(wells);
    const Well<Dim> otherwise = usual ? usual(at) : Well<Dim>{};
    const std::string name = table.text(row, "name");
    const std::string plain = detail::words::lower_case(name);
    require(row + 1 < table.rows() || (plain != "total" && plain != "totals" && plain != "sum"),
            "the last row, \"{}\", looks like a sum of the others; delete it, or rename the well",
            name);
    wells.push_back({name.empty() ? fmt::format("W{}", row + 1) : name, at,
                     table.optional_number(row, "lower").value_or(otherwise.lower),
                     table.optional_number(row, "upper").value_or(otherwise.upper),
                     table.optional_number(row, "price").value_or(otherwise.price),
                     table.optional_number(row, "radius").value_or(otherwise.radius)});
  }
  return wells;
}

}  // namespace mlsgd
