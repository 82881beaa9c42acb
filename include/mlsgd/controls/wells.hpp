#pragma once

#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/mesh/locator.hpp>
#include <numbers>

namespace mlsgd {

/// A bound that is a function is taken at each well's centre.
template <int Dim>
struct WellsOptions {
  std::vector<Point<Dim>> centres{};
  double width = 0;
  Function<Dim> lower = -unbounded;
  Function<Dim> upper = unbounded;
};

/// The rates of Gaussian wells: see AtWells.
template <MeshHierarchy M>
class Wells : public Euclidean {
 public:
  static constexpr int dimension = M::dimension;

  Wells(M mesh, const WellsOptions<M::dimension>& options)
      : Euclidean(std::ssize(options.centres), bounds_at_centres(options)),
        mesh_(std::move(mesh)),
        action_(AtWells<dimension>{options.centres, options.width}) {
    constexpr double reach = 4;  // In widths. Beyond it, next to nothing of a well is left.
    const detail::Locator<M> locate(mesh_, 0);
    for (Index well = 0; well < size(0); ++well) {
      const double distance = locate(options.centres[well]).distance;
      if (distance <= reach * options.width) continue;
      detail::fail(
          "control.centres[{}]: the well at {} lies {:.3g} outside the domain, too far for its "
          "width of {:g} to "
          "reach it. Give it in the mesh's own coordinates and units, or leave it out",
          well, detail::describe_point(options.centres[well], axes_of(mesh_)), distance,
          options.width);
    }
  }

  [[nodiscard]] const M& mesh() const { return mesh_; }
  [[nodiscard]] const ControlAction<dimension>& action() const { return action_; }

  /// The source of one well at unit rate.
  [[nodiscard]] Function<dimension> shape(Index well) const {
    const auto& wells = std::get<AtWells<dimension>>(action_);
    detail::require(well >= 0 && well < size(0), "control: there is no well {} among {}", well,
                    size(0));
    return [centre = wells.centres[well], width = wells.width](const Point<dimension>& x) {
      return std::exp(-squared_widths(x, centre, width) / 2);
    };
  }

  /// The source of all wells at these rates, at the nodes of a level.
  [[nodiscard]] Vector source(int level, In rates) const {
    constexpr double reach = 9;  // In widths. Beyond it a well is below a double's rounding.
    const auto& wells = std::get<AtWells<dimension>>(action_);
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
    return sum;
  }

  /// The same for a picture. A well that would slip between the nodes is put on those around it,
  /// with its whole rate.
  [[nodiscard]] Vector shown(int level, In rates) const {
    const auto& wells = std::get<AtWells<dimension>>(action_);
    detail::require_entries(rates.size(), size(0), level);
    const double volume = std::pow(std::sqrt(2 * std::numbers::pi) * wells.width, dimension);
    Vector lumped = detail::dense::filled(mesh_.nodes(level), 0);
    for (Index number = 0; number < mesh_.simplices(level); ++number) {
      const Simplex<dimension> cell = mesh_.simplex(level, number);
      const double share = measure_of(mesh_, level, cell) / (dimension + 1);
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
      if (volume > 2 * lumped[at.nodes[0]] && (nearest < 1 || at.distance > 0)) continue;
      for (int k = 0; k <= dimension; ++k)
        narrow[at.nodes[k]] += rates[well] * volume * at.weights[k] / lumped[at.nodes[k]];
      wide[well] = 0;
    }
    return detail::dense::plus(narrow, 1, source(level, wide));
  }

 private:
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
  ControlAction<dimension> action_;
};

}  // namespace mlsgd
