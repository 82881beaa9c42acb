#pragma once

// Tables of measurements and of scattered data.

#include <mlsgd/fields/measurement.hpp>
#include <mlsgd/io/column_scale.hpp>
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
  std::optional<double> mark{};  ///< A number such as -999 that was taken for no data.
  /// From `logarithms_in`: what the column held, and whether its title says log without a base.
  Scale scale = Scale::unstated;
  bool lacks_base = false;
};

namespace detail {

/// `value`, or the only column that could hold one, or the only one that names a conductivity.
inline std::string value_column(const Table& table, std::string_view axes, bool of_conductivity) {
  if (table.has("value")) return "value";
  std::vector<std::string> others = table.columns();
  std::erase_if(others, [&](const std::string& name) {
    return name.empty() || name == "name" || name == "id" || name == "error" ||
           (name.size() == 1 && axes.find(name) != std::string_view::npos);
  });
  if (others.size() > 1 && of_conductivity)
    std::erase_if(others, [&](const auto& name) { return !names_conductivity(table.title(name)); });
  require(others.size() == 1, "it has no column \"value\", only {}",
          excerpt(joined(table.columns())));
  return others[0];
}

template <int Dim>
PointValues<Dim> values_of_column(const Table& table, std::string_view axes, std::string column) {
  constexpr double usual_mark = -9999;
  const bool lacks_depth = Dim == 3 && !table.has({axes[2]});
  PointValues<Dim> found{{}, lacks_depth ? Dim - 1 : Dim, std::move(column)};
  std::vector<double> values(table.rows());
  for (Index row = 0; row < table.rows(); ++row) {
    const double value = table.optional_number(row, found.column).value_or(NAN);
    values[row] = value == usual_mark || is_huge_mark(value) ? NAN : value;
  }
  found.mark = clear_stray_marks(values);
  for (Index row = 0; row < table.rows(); ++row) {
    if (std::isnan(values[row])) continue;
    Measurement<Dim>& one = found.rows.emplace_back(
        Measurement<Dim>{{}, values[row], table.optional_number(row, "error").value_or(0)});
    for (int axis = 0; axis < found.axes; ++axis) one.at[axis] = table.number(row, {axes[axis]});
  }
  found.without_data = table.rows() - std::ssize(found.rows);
  require(!found.rows.empty(), "none of its rows has a value");
  return found;
}

/// See doubt_about_scale. `prior` gives the mean that a row's logarithm is expected to have, with
/// this `variance`, so that values which a title does not describe are found.
template <int Dim>
std::string doubt_about_scale(std::string_view key, const PointValues<Dim>& read,
                              const std::vector<double>& prior = {}, double variance = 0) {
  constexpr double clearly = 3, least_variance = 0.1;
  std::vector<double> values;
  for (const Measurement<Dim>& row : read.rows) values.push_back(row.value);
  // The logarithm of the odds that the values were meant so, and not as they were read.
  const auto odds_of = [&](double (*meant)(double)) {
    double as_read = 0, as_meant = 0;
    for (std::size_t k = 0; k < prior.size(); ++k) {
      as_read += (values[k] - prior[k]) / static_cast<double>(prior.size());
      as_meant += (meant(values[k]) - prior[k]) / static_cast<double>(prior.size());
    }
    return (as_read * as_read - as_meant * as_meant) / (2 * std::max(variance, least_variance));
  };
  if (read.scale == Scale::linear) {
    require(
        odds_of([](double v) { return std::exp(v); }) <= clearly,
        R"({}: the column "{}" names conductivities, but its values suit the field's mean only as logarithms. Check that mean, or give their "scale")",
        key, excerpt(read.column));
  }
  if (read.lacks_base) {
    const double odds = odds_of([](double v) { return v * std::numbers::ln10; });
    const std::string advice = R"(Name it "ln K" or "log10 K", or give the "scale")";
    require(odds <= clearly,
            "{}: the column \"{}\" names no base, and its values suit the field's mean only as "
            "decimal logarithms. {}",
            key, excerpt(read.column), advice);
    if (odds >= -clearly)
      return fmt::format(
          "{}: the column \"{}\" names no base, and was read as natural logarithms. {}.", key,
          excerpt(read.column), advice);
  }
  if (read.scale != Scale::unstated || read.lacks_base || look_like_conductivities(prior))
    return "";
  return doubt_about_scale(key, values);
}

}  // namespace detail

/// From a column for each of the `axes`, `value` and perhaps `error`. Without `value`, the only
/// column beside those and `name` stands for it. Rows without data are left out.
template <int Dim>
requires Dimension<Dim> PointValues<Dim> values_in(const Table& table,
                                                   std::string_view axes = "xyz") {
  return detail::values_of_column<Dim>(table, axes,
                                       detail::value_column(table, axes.substr(0, Dim), false));
}

/// The same for conductivities, as natural logarithms. Unless their `scale` is stated, the column's
/// title tells it, as "K (m/d)", "log10(K)" and "ln K" do.
template <int Dim>
requires Dimension<Dim> PointValues<Dim> logarithms_in(const Table& table,
                                                       std::string_view axes = "xyz",
                                                       Scale scale = Scale::unstated) {
  PointValues<Dim> found = detail::values_of_column<Dim>(
      table, axes, detail::value_column(table, axes.substr(0, Dim), true));
  const std::string title = table.title(found.column);
  const std::optional<Scale> named = detail::scale_named(title);
  const bool names_base = named == Scale::ln || named == Scale::log10;
  require(scale == Scale::unstated || scale == named || (named && !names_base) ||
              (!named && scale != Scale::linear),
          "its column \"{}\" names another scale than the one that is given",
          detail::excerpt(title));
  found.lacks_base = !named && scale == Scale::unstated;
  found.scale = scale != Scale::unstated ? scale : named.value_or(scale);
  for (Measurement<Dim>& one : found.rows) {
    require(
        found.scale != Scale::linear || one.value > 0,
        R"(its column "{}" holds {:g} at {}, which is no conductivity. If the values are logarithms, name it "ln K" or "log10 K", or give their "scale")",
        detail::excerpt(title), one.value, detail::describe_point(one.at, axes));
    one = natural_logarithm(one, found.scale);
  }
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
  const std::string axes = detail::axes_of(mesh);
  require(!are_apart && (share == 0 || share > speck),
          "its points do not cover the domain: they lie between {} and {}, and it between {} and "
          "{}. Give them in the mesh's own coordinates and units",
          detail::describe_point(data.lower, axes), detail::describe_point(data.upper, axes),
          detail::describe_point(domain.lower, axes), detail::describe_point(domain.upper, axes));
  return scattered_function<dim>(points, values, given.axes);
}

}  // namespace mlsgd
