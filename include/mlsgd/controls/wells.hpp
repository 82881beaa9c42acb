#pragma once

#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/mesh/hierarchy.hpp>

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
        action_(AtWells<dimension>{options.centres, options.width}) {}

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
