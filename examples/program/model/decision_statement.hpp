#pragma once

#include <mlsgd/fem/averages.hpp>
#include <mlsgd/io/well_table.hpp>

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

  Wells<M> wells() {
    const Function<dim> lower = statement_.bound(control_.lower),
                        upper = statement_.bound(control_.upper);
    const Pumping direction = control_.extracts ? Pumping::extract : Pumping::inject;
    if (!control_.centres.empty())
      return {mesh_, WellsOptions<dim>{points(control_.centres, "control.centres"), control_.width,
                                       lower, upper, direction}};

    const Function<dim> price = control_.price ? statement_.function(*control_.price) : 0.0;
    const auto usual = [&](const Point<dim>& at) {
      return Well<dim>{
          "", at, lower(at), upper(at), price.finite_at(at, "control.price"), control_.radius};
    };
    std::vector<Well<dim>> rows;
    if (!control_.wells_file.empty()) {
      read_table("control.wells", control_.wells_file,
                 {"name", "lower", "upper", "price", "radius", "rate"},
                 [&](const Table& table) { rows = wells_in<dim>(table, usual, axes_of(mesh_)); });
    }
    for (const Settings::Well& given : control_.wells) {
      const Well<dim> well =
          usual(point(given.at, fmt::format("control.wells[{}].at", rows.size())));
      rows.push_back({given.name, well.at, given.lower.value_or(well.lower),
                      given.upper.value_or(well.upper), given.price.value_or(well.price),
                      given.radius.value_or(well.radius)});
    }
    return {mesh_, std::move(rows), direction, control_.width};
  }

  std::vector<StateOutput<dim>> outputs() {
    std::vector<StateOutput<dim>> all;
    for (const Settings::Output& given : settings_.outputs) {
      const std::string key = "outputs." + words::excerpt(given.name);
      StateOutput<dim>& output = all.emplace_back(
          StateOutput<dim>{given.name, given.kind, points(given.points, key + ".at")});
      output.change = given.change;
      if (!given.file.empty()) {
        read_table(key + ".at", given.file, {"name"}, [&](const Table& table) {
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

  ProblemOptions options(const std::optional<Wells<M>>& wells) {
    ProblemOptions stated{.cost = control_.cost,
                          .sparsity = control_.sparsity,
                          .minimize = settings_.minimize,
                          .maximize = settings_.maximize};
    if (wells && !wells->table().empty()) {
      const std::vector<double> prices = wells->prices();
      if (std::count(prices.begin(), prices.end(), 0.0) < std::ssize(prices)) stated.price = prices;
    } else if (control_.price) {
      stated.price = coefficients(*control_.price, wells);
    }
    for (const Settings::Limit& limit : settings_.constraints) {
      Constraint& constraint = stated.constraints.emplace_back(limit.constraint);
      require(wells || !constraint.sum.given(),
              "constraints[{}].sum: only wells take a list; give a formula",
              stated.constraints.size() - 1);
      if (limit.sum) constraint.sum = coefficients(*limit.sum, wells);
    }
    return stated;
  }

 private:
  static Point<dim> point(const std::vector<double>& given, const std::string& key) {
    require(given.size() == dim, "{}: has {} coordinate(s), but the domain has {} axes", key,
            given.size(), dim);
    Point<dim> x{};
    std::copy_n(given.begin(), dim, x.begin());
    return x;
  }

  static std::vector<Point<dim>> points(const std::vector<std::vector<double>>& given,
                                        const std::string& key) {
    std::vector<Point<dim>> all(given.size());
    for (std::size_t p = 0; p < all.size(); ++p)
      all[p] = point(given[p], fmt::format("{}[{}]", key, p));
    return all;
  }

  /// A column that is not read may be a misspelt bound, so it gets a warning.
  void read_table(const std::string& key, const std::filesystem::path& path,
                  std::vector<std::string> known, const std::function<void(const Table&)>& read) {
    const std::string bytes = about(key, [&] { return read_file(path, max_table_bytes); });
    const std::string axes = axes_of(mesh_), name = fmt::format("{}: {}", key, path.string());
    about(name, [&] {
      const Table table(bytes, axes.substr(0, 1));
      read(table);
      for (int axis = 0; axis < dim; ++axis) known.push_back(axes.substr(axis, 1));
      std::vector<std::string> others = table.columns();
      std::erase_if(others, [&](const std::string& column) {
        return column.empty() || std::count(known.begin(), known.end(), column) > 0;
      });
      if (!others.empty()) {
        statement_.warnings.push_back(
            fmt::format("{}: these columns have no effect: {}. The known ones are {}.", name,
                        words::excerpt(words::joined(others)), words::joined(known)));
      }
    });
  }

  Coefficients coefficients(const Data& data, const std::optional<Wells<M>>& wells) {
    const Function<dim> function = statement_.region(data);
    if (const std::optional<double> all = function.constant()) return *all;
    if (wells) {
      std::vector<double> each;
      for (const Point<dim>& centre : std::get<AtWells<dim>>(wells->action()).centres)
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
