#pragma once

#include <mlsgd/io/report.hpp>
#include <mlsgd/io/table.hpp>

namespace mlsgd {

namespace detail {

/// Finds the wells that a row of a table may be about.
class WellFinder {
 public:
  /// It refers to both.
  WellFinder(const Table& table, const Site& site) : table_(table), site_(site) {
    for (Index well = 0; well < std::ssize(site.wells); ++well) {
      by_name_.emplace(site.wells[well].name, well);
      by_first_axis_.emplace(site.wells[well].at[0], well);
    }
  }

  /// By its name, or else by its place. Empty if it has neither.
  std::vector<Index> operator()(Index row) const {
    std::vector<Index> found;
    if (const std::string name = table_.text(row, "name"); !name.empty()) {
      require(by_name_.contains(name), "line {}: the problem has no well \"{}\"", table_.line(row),
              excerpt(name));
      return {by_name_.at(name)};
    }
    if (!table_.has({site_.axes[0]})) return found;
    constexpr double rounding = 1e-7;
    Site::Place at(site_.wells[0].at.size());
    for (std::size_t axis = 0; axis < at.size(); ++axis)
      at[axis] = table_.number(row, {site_.axes[axis]});
    const auto is_near = [](double a, double b) {
      return std::abs(a - b) <= rounding * std::abs(a);
    };
    for (auto well = by_first_axis_.lower_bound(at[0] - rounding * std::abs(at[0]));
         well != by_first_axis_.end() && is_near(at[0], well->first); ++well) {
      if (std::equal(at.begin(), at.end(), site_.wells[well->second].at.begin(), is_near))
        found.push_back(well->second);
    }
    require(!found.empty(), "line {}: the row has no name, and no well is at its place",
            table_.line(row));
    return found;
  }

 private:
  const Table& table_;
  const Site& site_;
  std::map<std::string, Index> by_name_;
  std::multimap<double, Index> by_first_axis_;
};

}  // namespace detail

/// The wells' rates in all periods, from the columns `rate` and perhaps `period`. A row goes by its
/// `name`, or else by its place. Rows that have neither go in the wells' order.
inline Vector rates_in(const Table& table, const Site& site) {
  const bool by_period = table.has("period") && !site.time.is_steady();
  const Index wells = std::ssize(site.wells), periods = by_period ? site.time.count() : 1;
  const auto about = [&](Index entry) {
    return fmt::format("the well \"{}\"{}", detail::excerpt(site.wells[entry % wells].name),
                       by_period ? fmt::format(" in period {}", entry / wells + 1) : "");
  };
  const detail::WellFinder find(table, site);
  std::vector<double> rates(wells * periods, NAN);
  std::vector<Index> taken(periods);
  for (Index row = 0; row < table.rows(); ++row) {
    const double number = by_period ? table.number(row, "period") : 1;
    require(number >= 1 && number <= static_cast<double>(periods) && number == std::floor(number),
            "line {}: the problem has no period {:g}; they count from 1", table.line(row), number);
    const auto period = static_cast<Index>(number) - 1;
    std::vector<Index> fitting = find(row);
    if (fitting.empty()) fitting = {taken[period]};
    require(fitting[0] < wells, "line {}: there are only {} wells", table.line(row), wells);
    ++taken[period];
    const auto open = std::find_if(fitting.begin(), fitting.end(), [&](Index well) {
      return std::isnan(rates[period * wells + well]);
    });
    if (open == fitting.end())
      fail("line {}: two rows are for {}", table.line(row), about(period * wells + fitting[0]));
    const double rate = rates[period * wells + *open] = table.number(row, "rate");
    require(std::isfinite(rate), "line {}: the rate is infinite", table.line(row));
  }
  Vector all(wells * site.time.count());
  for (Index entry = 0; entry < all.size(); ++entry) {
    all[entry] = rates[entry % std::ssize(rates)];
    if (std::isnan(all[entry])) fail("it has no row for {}", about(entry));
  }
  return all;
}

}  // namespace mlsgd
