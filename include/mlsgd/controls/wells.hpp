#pragma once

#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/mesh/locator.hpp>
#include <numbers>
#include <set>

namespace mlsgd {

/// What a positive rate does.
enum class Pumping : std::uint8_t { inject, extract };

/// A row of a table of wells. Its entry of the control is its total rate.
template <int Dim>
struct Well {
  std::string name;
  Point<Dim> at{};
  double lower = -unlimited;
  double upper = unlimited;
  double price = 0;
  double radius = 0;  ///< Only an output in the well needs it.
};

/// A bound that is a function is taken at each well's centre.
template <int Dim>
struct WellsOptions {
  std::vector<Point<Dim>> centres{};
  double width = 0;
  Function<Dim> lower = -unlimited;
  Function<Dim> upper = unlimited;
  Pumping direction = Pumping::inject;
};

/// The rates of wells: see AtWells.
template <MeshHierarchy M>
class Wells : public Euclidean {
 public:
  static constexpr int dimension = M::dimension;

  Wells(M mesh, const WellsOptions<M::dimension>& options)
      : Euclidean(std::ssize(options.centres), bounds_at_centres(options)),
        mesh_(std::move(mesh)),
        action_(detail::AtWells<dimension>{options.centres, options.width, false,
                                           sign_of(options.direction)}) {
    const detail::Locator<M> locate(mesh_, 0);
    for (Index well = 0; well < size(0); ++well) {
      const double distance = locate(options.centres[well]).distance;
      if (distance <= farthest * options.width) continue;
      detail::fail(
          "control.centres[{}]: the well at {} lies {:.3g} outside the domain, too far for its "
          "width of {:g} to "
          "reach it. Give it in the mesh's own coordinates and units, or leave it out",
          well, detail::describe_point(options.centres[well], detail::axes_of(mesh_)), distance,
          options.width);
    }
  }

  /// Points, or Gaussians of some width, whose rates are totals.
  Wells(M mesh, std::vector<Well<M::dimension>> wells, Pumping direction, double width = 0)
      : Euclidean(std::ssize(wells), bounds_of(wells)),
        mesh_(std::move(mesh)),
        action_(detail::AtWells<dimension>{{}, width, true, sign_of(direction)}),
        table_(std::move(wells)) {
    constexpr double rounding = 1e-9;
    detail::require(std::isfinite(width) && width >= 0,
                    "control: the wells' width must be finite and not negative, got {}", width);
    auto& at = std::get<detail::AtWells<dimension>>(action_);
    const detail::Locator<M> locate(mesh_, 0);
    for (const Well<dimension>& well : table_) {
      const double distance = locate(well.at).distance;
      detail::require(distance <= std::max(farthest * width,
                                           rounding * std::pow(mesh_.measure(), 1.0 / dimension)),
                      "control.wells: \"{}\" at {} lies {:.3g} outside the domain. Give it in the "
                      "mesh's own coordinates and units, or leave it out",
                      well.name, detail::describe_point(well.at, detail::axes_of(mesh_)), distance);
      at.centres.push_back(well.at);
      at.radii.push_back(well.radius);
    }
  }

  /// Empty for wells that were given by their centres.
  [[nodiscard]] const std::vector<Well<dimension>>& table() const { return table_; }
  /// For `ProblemOptions::price`.
  [[nodiscard]] std::vector<double> prices() const {
    std::vector<double> all(table_.size());
    for (std::size_t well = 0; well < all.size(); ++well) all[well] = table_[well].price;
    return all;
  }

  [[nodiscard]] const M& mesh() const { return mesh_; }
  [[nodiscard]] const detail::ControlAction<dimension>& action() const { return action_; }

  /// The source of one well at unit rate.
  [[nodiscard]] Function<dimension> shape(Index well) const {
    const auto& wells = std::get<detail::AtWells<dimension>>(action_);
    detail::require(well >= 0 && well < size(0), "control: there is no well {} among {}", well,
                    size(0));
    detail::require(wells.width > 0, "control: a well at a point has no shape");
    return [centre = wells.centres[well], width = wells.width,
            height = peak()](const Point<dimension>& x) {
      return height * std::exp(-squared_widths(x, centre, width) / 2);
    };
  }

  /// The source of all wells at these rates, at the nodes of a level.
  [[nodiscard]] Vector source(int level, In rates) const {
    constexpr double reach = 9;  // In widths. Beyond it a well is below a double's rounding.
    const auto& wells = std::get<detail::AtWells<dimension>>(action_);
    detail::require(rates.size() == size(0), "the control has {} entries, got {}", size(0),
                    rates.size());
    std::vector<std::pair<double, Index>> along;
    along.reserve(wells.centres.size());
    for (Index well = 0; well < size(0); ++well) along.emplace_back(wells.centres[well][0], well);
    std::sort(along.begin(), along.end());
    Vector sum = detail::dense::filled(mesh_.nodes(level), 0);
    for (Index node = 0; node < sum.size(); ++node) {
      const Point<dimension> x = mesh_.point(level, node);
      auto near = std::lower_bound(along.begin(), along.end(),
                                   std::pair(x[0] - reach * wells.width, Index{0}));
      for (; near != along.end() && near->first <= x[0] + reach * wells.width; ++near) {
        const double square = squared_widths(x, wells.centres[near->second], wells.width);
        if (square < reach * reach) sum[node] += rates[near->second] * std::exp(-square / 2);
      }
    }
    return wells.width > 0 ? detail::dense::scaled(peak(), sum) : sum;
  }

  /// The same for a picture. A well that would slip between the nodes is put on those around it,
  /// with its whole rate.
  [[nodiscard]] Vector shown(int level, In rates) const {
    const auto& wells = std::get<detail::AtWells<dimension>>(action_);
    detail::require_entries(rates.size(), size(0), level);
    const double integral = wells.sign * (wells.total ? 1 : volume());
    Vector lumped = detail::dense::filled(mesh_.nodes(level), 0);
    for (Index number = 0; number < mesh_.simplices(level); ++number) {
      const Simplex<dimension> cell = mesh_.simplex(level, number);
      const double share = detail::measure_of(mesh_, level, cell) / (dimension + 1);
      for (const Index node : cell) lumped[node] += share;
    }
    const detail::Locator<M> locate(mesh_, level);
    Vector wide = detail::dense::copy_of(rates), narrow = detail::dense::filled(lumped.size(), 0);
    for (Index well = 0; well < size(0); ++well) {
      const detail::Location<dimension> at = locate(wells.centres[well]);
      double nearest = HUGE_VAL;
      for (const Index node : at.nodes)
        nearest = std::min(
            nearest, squared_widths(mesh_.point(level, node), wells.centres[well], wells.width));
      if (volume() > 2 * lumped[at.nodes[0]] && (nearest < 1 || at.distance > 0)) continue;
      for (int k = 0; k <= dimension; ++k)
        narrow[at.nodes[k]] += rates[well] * integral * at.weights[k] / lumped[at.nodes[k]];
      wide[well] = 0;
    }
    return detail::dense::plus(narrow, 1, source(level, wide));
  }

 private:
  /// From the domain, in widths. Beyond it, next to nothing of a well is left.
  static constexpr double farthest = 4;

  static double sign_of(Pumping direction) { return direction == Pumping::extract ? -1 : 1; }

  [[nodiscard]] double volume() const {
    return std::pow(
        std::sqrt(2 * std::numbers::pi) * std::get<detail::AtWells<dimension>>(action_).width,
        dimension);
  }

  [[nodiscard]] double peak() const {
    const auto& wells = std::get<detail::AtWells<dimension>>(action_);
    return wells.total ? wells.sign / volume() : wells.sign;
  }

  static EuclideanOptions bounds_of(const std::vector<Well<dimension>>& wells) {
    detail::require(!wells.empty(), "control.wells: there are none");
    std::vector<double> lower, upper;
    std::set<std::string_view> names;
    for (const Well<dimension>& well : wells) {
      detail::require(names.insert(well.name).second,
                      "control.wells: two wells have the name \"{}\"", well.name);
      detail::require(
          std::isfinite(detail::scalar_product(well.at, well.at) + well.price + well.radius) &&
              well.radius >= 0,
          "control.wells: \"{}\" needs a finite place and price, and a radius that is not negative",
          well.name);
      detail::check_bounds(well.lower, well.upper,
                           [&] { return fmt::format(" for the well \"{}\"", well.name); });
      lower.push_back(well.lower);
      upper.push_back(well.upper);
    }
    return {.lower = lower, .upper = upper};
  }

  static double squared_widths(const Point<dimension>& x, const Point<dimension>& centre,
                               double width) {
    double square = 0;
    for (int axis = 0; axis < dimension; ++axis) {
      const double distance = (x[axis] - centre[axis]) / width;
      square += distance * distance;
    }
    return square;
  }

  static EuclideanOptions bounds_at_centres(const WellsOptions<dimension>& options) {
    detail::require(!options.centres.empty(), "control: wells need at least one centre");
    detail::require(std::isfinite(options.width) && options.width > 0,
                    "control: the wells' width must be finite and positive, got {}", options.width);
    std::vector<double> lower;
    std::vector<double> upper;
    for (const Point<dimension>& centre : options.centres) {
      const std::string place = Function<dimension>::describe(centre);
      for (const double coordinate : centre) {
        detail::require(std::isfinite(coordinate), "control: a well's centre is not finite: {}",
                        place);
      }
      lower.push_back(options.lower(centre));
      upper.push_back(options.upper(centre));
      detail::check_bounds(lower.back(), upper.back(), [&] { return " for the well at " + place; });
    }
    return {.lower = lower, .upper = upper};
  }

  M mesh_;
  detail::ControlAction<dimension> action_;
  std::vector<Well<dimension>> table_;
};

}  // namespace mlsgd
