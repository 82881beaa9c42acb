#pragma once

// A run's outputs and constraints as files, which `mlsgd-plot` draws.

#include <mlsgd/controls/wells.hpp>
#include <mlsgd/core/timeline.hpp>
#include <mlsgd/estimate/problem.hpp>
#include <mlsgd/io/csv_text.hpp>
#include <mlsgd/io/json_value.hpp>
#include <mlsgd/io/vtu.hpp>
#include <mlsgd/optimize/result.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

namespace mlsgd {

/// Where wells and outputs lie, for a map.
struct Site {
  using Place = std::vector<double>;
  struct Pump {
    std::string name;
    Place at;
    double lower = -unlimited;
    double upper = unlimited;
    double price = 0;
  };

  std::string axes = "xyz";
  std::vector<Pump> wells{};
  std::map<std::string, std::vector<Place>> points{};  ///< By the output's name.
  std::set<std::string> of_state{};  ///< The outputs whose limits can be drawn on the state.
  std::vector<Place> boreholes{};
  Timeline time{};
  /// Where bounds or prices change: the wells in each period.
  std::vector<std::vector<Pump>> wells_by_period{};

  template <MeshHierarchy M>
  void add(const Wells<M>& given) {
    axes = detail::axes_of(given.mesh());
    const auto& centres = std::get<detail::AtWells<M::dimension>>(given.action()).centres;
    for (std::size_t i = 0; i < centres.size(); ++i) {
      const auto row =
          given.table().empty() ? Well<M::dimension>{fmt::format("W{}", i + 1)} : given.table()[i];
      wells.push_back(
          {row.name, {centres[i].begin(), centres[i].end()}, row.lower, row.upper, row.price});
    }
  }

  template <int Dim>
  requires Dimension<Dim>
  void add(const DiffusionOptions<Dim>& equation) {
    for (const StateOutput<Dim>& output : equation.outputs) {
      if (output.kind != OutputKind::flow && !output.change) of_state.insert(output.name);
      for (const Point<Dim>& x : output.points)
        points[output.name].emplace_back(x.begin(), x.end());
    }
  }
};

namespace detail {

inline Json limit_json(const LimitResult& limit) {
  return {{"value", limit.value},
          {"standard_error", limit.standard_error},
          {"active", limit.active},
          {"multiplier", limit.multiplier}};
}

/// In time, the mean under the key and each period's under its plural.
inline void add_rates(Json& json, const std::string& key, const Site& site, const Vector& rates,
                      Index well) {
  double mean = site.time.is_steady() ? rates[well] : 0;
  const double duration = site.time.bounds().back();
  for (Index p = 0; p < std::ssize(site.time.periods); ++p) {
    const double rate = rates[p * std::ssize(site.wells) + well];
    mean += rate * site.time.periods[p] / duration;
    json[key + "s"].push_back(rate);
  }
  json[key] = mean;
}

inline Json column_json(std::span<const Figure> figures, double Figure::*part) {
  Json column = Json::array();
  for (const Figure& figure : figures) column.push_back(figure.*part);
  return column;
}

inline Json figure_json(const Figure& figure) {
  return {{"value", figure.value}, {"standard_error", figure.standard_error}};
}

}  // namespace detail

/// With what was asked. JSON has null for an infinite limit.
inline detail::Json constraints_json(std::span<const ConstraintResult> found,
                                     std::span<const Constraint> asked) {
  detail::Json all = detail::Json::array();
  for (std::size_t c = 0; c < found.size(); ++c) {
    detail::Json one = detail::limit_json(found[c]);
    one["excess"] = detail::figure_json(found[c].excess);
    one["conflicts"] = found[c].conflicts;
    one["asked"] = {{"output", asked[c].output},
                    {"lower", asked[c].lower.values},
                    {"upper", asked[c].upper.values},
                    {"probability", asked[c].probability.value_or(unknown)},
                    {"cvar", asked[c].cvar.value_or(unknown)}};
    for (std::size_t q = 0; q < found[c].distribution.size(); ++q) {
      detail::Json point = detail::figure_json(found[c].distribution[q]);
      point["probability"] = ConstraintResult::probabilities[q];
      one["distribution"].push_back(std::move(point));
    }
    for (const LimitResult& entry : found[c].entries)
      one["entries"].push_back(detail::limit_json(entry));
    all.push_back(std::move(one));
  }
  return all;
}

namespace detail {

inline Json outputs_json(std::span<const OutputSummary> outputs, const Site& site = {}) {
  Json all = Json::object();
  for (const OutputSummary& output : outputs) {
    Json one = {{"mean", detail::column_json(output.mean, &Figure::value)},
                {"standard_error", detail::column_json(output.mean, &Figure::standard_error)},
                {"standard_deviation", detail::column_json(output.deviation, &Figure::value)}};
    for (std::size_t q = 0; q < output.quantiles.size(); ++q) {
      one["quantiles"].push_back(
          {{"probability", OutputSummary::probabilities[q]},
           {"value", detail::column_json(output.quantiles[q], &Figure::value)},
           {"standard_error", detail::column_json(output.quantiles[q], &Figure::standard_error)}});
    }
    if (site.points.contains(output.name)) one["points"] = site.points.at(output.name);
    one["of_state"] = site.of_state.contains(output.name);
    all[output.name] = std::move(one);
  }
  return all;
}

/// The keys of result.json that docs/decisions.md lists.
inline Json decision_json(const Result& result, std::span<const Constraint> asked,
                          const Site& site = {}) {
  Json json = {{"constraints", constraints_json(result.constraints, asked)},
               {"outputs", outputs_json(result.outputs, site)},
               {"comparison", nullptr},
               {"axes", site.axes}};
  if (!site.time.is_steady()) json["periods"] = site.time.periods;
  if (!site.boreholes.empty()) json["boreholes"] = site.boreholes;
  if (const std::optional<Comparison>& other = result.comparison) {
    json["comparison"] = {{"objective", figure_json(other->objective)},
                          {"constraints", constraints_json(other->constraints, asked)}};
  }
  for (Index i = 0; i < std::ssize(site.wells); ++i) {
    Json well = {{"name", site.wells[i].name}, {"at", site.wells[i].at}};
    detail::add_rates(well, "rate", site, result.control.values, i);
    if (result.comparison)
      detail::add_rates(well, "comparison_rate", site, result.comparison->control.values, i);
    json["wells"].push_back(std::move(well));
  }
  return json;
}

/// A row for each well and period. Without time, it can be read again as a table of wells.
inline std::string rates_csv(const Site& site, const Vector& rates) {
  require(rates.size() == site.time.count() * std::ssize(site.wells),
          "there are {} wells, but {} rates", site.wells.size(), rates.size());
  const auto bound = [](double value) { return std::isinf(value) ? "" : fmt::format("{}", value); };
  std::string text = "name,rate";
  for (std::size_t axis = 0; !site.wells.empty() && axis < site.wells[0].at.size(); ++axis)
    text += {',', site.axes[axis]};
  text += site.time.is_steady() ? ",lower,upper,price\n" : ",lower,upper,price,period,start,end\n";
  const std::vector<double> times = site.time.bounds();
  for (Index i = 0; i < rates.size(); ++i) {
    const Index period = i / std::ssize(site.wells), number = i % std::ssize(site.wells);
    const Site::Pump& well =
        (site.wells_by_period.empty() ? site.wells : site.wells_by_period[period])[number];
    text += fmt::format("{},{}", csv_text(well.name), rates[i]);
    for (const double coordinate : well.at) text += fmt::format(",{}", coordinate);
    text += fmt::format(",{},{},{}", bound(well.lower), bound(well.upper), well.price);
    if (!site.time.is_steady())
      text += fmt::format(",{},{},{}", period + 1, times[period], times[period + 1]);
    text += '\n';
  }
  return marked_if_needed(text);
}

}  // namespace detail

/// Writes result.json and, for wells, rates.csv into a folder. Call it on one rank.
inline void write_report(const std::filesystem::path& folder, const Result& result,
                         std::span<const Constraint> asked, const Site& site = {}) {
  const auto write = [&](const char* name, const std::string& text) {
    AtomicFile file(folder / name);
    file.write(text);
    file.commit();
  };
  detail::Json json = {
      {"format", 1},
      {"objective", detail::figure_json({result.objective.value, result.objective.standard_error})},
      {"stop", name_of(result.stop)},
      {"advice", result.advice},
      {"warnings", result.warnings},
      {"levels", detail::Json::array()}};
  json.update(detail::decision_json(result, asked, site));
  std::error_code left_to_the_first_file;
  std::filesystem::create_directories(folder, left_to_the_first_file);
  write("result.json", json.dump(2, ' ', false, detail::Json::error_handler_t::replace) + "\n");
  if (!site.wells.empty()) write("rates.csv", detail::rates_csv(site, result.control.values));
}

/// The same with control.vtu, where the state has a value at each node of the mesh.
template <MeshHierarchy M>
void write_report(const std::filesystem::path& folder, const Result& result,
                  std::span<const Constraint> asked, const Site& site, const M& mesh) {
  write_report(folder, result, asked, site);
  const StateStatistics& state = result.state;
  if (state.mean.size() != mesh.nodes(state.level)) return;
  AtomicFile file(folder / "control.vtu");
  write_vtu(file, mesh, state.level,
            {{"state_mean", state.mean}, {"state_deviation", state.deviation}});
  file.commit();
}

}  // namespace mlsgd
