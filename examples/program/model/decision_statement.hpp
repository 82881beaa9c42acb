#pragma once

#include <mlsgd/fem/averages.hpp>
#include <mlsgd/io/well_table.hpp>

#include "model/parts.hpp"
#include "model/statement.hpp"

namespace mlsgd::program {

/// Turns a problem file's wells, outputs, prices and constraints into the library's options.
template <MeshHierarchy M>
class DecisionStatement {
  static constexpr int dim = M::dimension;

 public:
  /// It refers to all three.
  DecisionStatement(const M& mesh, Statement<M>& statement, const Settings& settings)
      : mesh_(mesh), statement_(statement), settings_(settings), control_(settings.control) {}

  [[gnu::cold]] Wells<M> wells(Index period) {
    const Function<dim> lower = statement_.bound(control_.lower, period),
                        upper = statement_.bound(control_.upper, period);
    const Pumping direction = control_.extracts ? Pumping::extract : Pumping::inject;
    if (!control_.centres.empty())
      return {mesh_, WellsOptions<dim>{points(control_.centres, "control.centres"), control_.width,
                                       lower, upper, direction}};

    const Function<dim> price =
        control_.price ? statement_.in_period(*control_.price, period) : 0.0;
    const auto usual = [&](const Point<dim>& at) {
      return Well<dim>{
          "", at, lower(at), upper(at), price.finite_at(at, "control.price"), control_.radius};
    };
    std::vector<Well<dim>> rows;
    if (!control_.wells_file.empty()) {
      statement_.read_table(
          "control.wells", control_.wells_file,
          {"name", "lower", "upper", "price", "radius", "rate"},
          [&](const Table& table) { rows = wells_in<dim>(table, usual, axes_of(mesh_)); });
    }
    for (const Settings::Well& given : control_.wells) {
      const Well<dim> well =
          usual(Statement<M>::point(given.at, fmt::format("control.wells[{}].at", rows.size())));
      rows.push_back({given.name, well.at, given.lower.value_or(well.lower),
                      given.upper.value_or(well.upper), given.price.value_or(well.price),
                      given.radius.value_or(well.radius)});
    }
    return {mesh_, std::move(rows), direction, control_.width};
  }

  [[gnu::cold]] std::vector<StateOutput<dim>> outputs() {
    std::vector<StateOutput<dim>> all;
    for (const Settings::Output& given : settings_.outputs) {
      const std::string key = "outputs." + words::excerpt(given.name);
      StateOutput<dim>& output = all.emplace_back(
          StateOutput<dim>{given.name, given.kind, points(given.points, key + ".at")});
      output.change = given.change;
      if (!given.file.empty()) {
        statement_.read_table(key + ".at", given.file, {"name"}, [&](const Table& table) {
          output.points = points_in<dim>(table, axes_of(mesh_));
        });
      } else if (given.kind == OutputKind::flow) {
        output.part = statement_.part_named(given.part, key + ".flow", true);
      } else if (const std::optional<std::string> part = statement_.part_in(given.region)) {
        output.part = *part;
      } else {
        output.region = statement_.region(given.region);
      }
    }
    return all;
  }

  /// `wells` has those of each period, or of all, or none. `one` are one period's controls.
  [[gnu::cold]] ProblemOptions options(const std::vector<Wells<M>>& wells, const AnyControls& one,
                                       const std::vector<StateOutput<dim>>& figures) {
    const Timeline& time = settings_.time;
    ProblemOptions stated{.cost = control_.cost,
                          .sparsity = control_.sparsity,
                          .minimize = settings_.minimize,
                          .maximize = settings_.maximize};
    if (!wells.empty() && !wells[0].table().empty()) {
      std::vector<Coefficients> prices;
      bool has_price = false;
      for (const Wells<M>& each : wells) {
        for (const double price : prices.emplace_back(each.prices()).values)
          has_price = has_price || price != 0;
      }
      if (has_price) stated.price = per_period(prices, one, time, true);
    } else if (control_.price) {
      stated.price = per_period(in_periods(*control_.price, wells), one, time, true);
    }
    for (const Settings::Limit& limit : settings_.constraints) {
      Constraint& constraint = stated.constraints.emplace_back(limit.constraint);
      const std::string key = fmt::format("constraints[{}].sum", stated.constraints.size() - 1);
      const Index listed = std::ssize(constraint.sum.values);
      require(!wells.empty() || listed == 0, "{}: only wells take a list; give a formula", key);
      require(time.is_steady() || listed <= 1 || listed == one.size(0) ||
                  listed == one.size(0) * time.count(),
              "{}: needs a number for each of the {} wells, got {}", key, one.size(0), listed);
      if (constraint.output.empty()) {
        constraint.sum =
            per_period(limit.sum ? in_periods(*limit.sum, wells) : std::vector{constraint.sum}, one,
                       time, limit.over_time);
        constraint.parts = limit.over_time ? 1 : time.count();
      }
      for (const StateOutput<dim>& output : figures) {
        if (output.name != constraint.output) continue;
        for (const int side : {0, 1}) {
          PerEntry& limits = side == 0 ? constraint.lower : constraint.upper;
          limits = about(fmt::format("constraints[{}]", stated.constraints.size() - 1), [&] {
            return per_period(limits, limit.rows[side],
                              std::max<Index>(std::ssize(output.points), 1), time);
          });
        }
      }
    }
    return stated;
  }

 private:
  static std::vector<Point<dim>> points(const std::vector<std::vector<double>>& given,
                                        const std::string& key) {
    std::vector<Point<dim>> all(given.size());
    for (std::size_t p = 0; p < all.size(); ++p)
      all[p] = Statement<M>::point(given[p], fmt::format("{}[{}]", key, p));
    return all;
  }

  std::vector<Coefficients> in_periods(const Data& data, const std::vector<Wells<M>>& wells) {
    std::vector<Coefficients> each;
    for (Index period = 0; period < statement_.periods_of({&data}); ++period)
      each.push_back(coefficients(data, statement_.in_period(data, period), wells));
    return each;
  }

  Coefficients coefficients(const Data& data, const Function<dim>& function,
                            const std::vector<Wells<M>>& wells) {
    if (const std::optional<double> all = function.constant()) return *all;
    if (!wells.empty()) {
      std::vector<double> each;
      for (const Point<dim>& centre : std::get<AtWells<dim>>(wells[0].action()).centres)
        each.push_back(function.finite_at(centre, data.key));
      return each;
    }
    return [mesh = mesh_, function, key = data.key,
            inside = control_.kind == ControlKind::distributed](int level) {
      return inside ? nodal_averages(mesh, level, function, key)
                    : nodal_values(mesh, level, function, key);
    };
  }

  const M& mesh_;
  Statement<M>& statement_;
  const Settings& settings_;
  const Settings::Control& control_;
};

}  // namespace mlsgd::program
