#pragma once

#include <mlsgd/fields/matern_options.hpp>
#include <mlsgd/fields/measurement.hpp>
#include <mlsgd/fields/site/doubts.hpp>
#include <mlsgd/fields/site/sampler.hpp>
#include <mlsgd/mesh/locator.hpp>
#include <mlsgd/mesh/node_parts.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <numbers>

namespace mlsgd {

template <int Dim>
struct SiteFieldOptions {
  MaternOptions<Dim> prior{};
  /// In degrees, by which the axes of the lengths are turned: about z, anticlockwise from x. In 3D
  /// then about the new y, and about the new x.
  std::array<double, 3> angles{};
  std::vector<Measurement<Dim>> measurements{};
  /// Of an unknown constant in the field. A large one gives ordinary kriging.
  double mean_variance = 0;
};

namespace detail {

/// Makes the samplers of a Matérn field that is turned, or conditioned on measurements, on any mesh
/// (docs/site.md). Copies share their tables. See Factory and TakesFieldMean.
template <MeshHierarchy M>
class SiteField {
  static constexpr int dim = M::dimension;

 public:
  [[gnu::cold]] SiteField(M mesh, SiteFieldOptions<dim> options)
      : mesh_(std::move(mesh)), options_(std::move(options)) {
    validate();
    const Frame frame(options_, mesh_.point(0, 0));
    const double variance = options_.prior.variance;
    const double unit = std::sqrt(variance > 0 ? variance : 1);
    std::vector<Measurement<dim>> sorted = options_.measurements;
    std::stable_partition(sorted.begin(), sorted.end(), [](auto& one) { return one.error == 0; });
    std::vector<detail::site::Reading> readings;
    std::vector<detail::site::AsGiven> given;
    for (const Measurement<dim>& one : sorted) {
      constexpr double tells_nothing = 1e4;
      readings.push_back({frame(one.at),
                          (one.value - one.offset - mean_at(options_, one.at)) / unit,
                          std::min(one.error / unit, tells_nothing)});
      given.push_back({one.value, detail::describe_point(one.at, axes_of(mesh_))});
    }
    const double longest =
        *std::max_element(options_.prior.length.begin(), options_.prior.length.end());
    detail::site::refuse_contradictions(readings, given, std::pow(rounding() / longest, 2));
    detail::site::Kriging kriging(options_.prior.smoothness, std::move(readings),
                                  options_.mean_variance / unit / unit);
    warnings_ = detail::site::doubts_about(kriging, given, unit);
    sequence_ = std::make_shared<const detail::site::Sequence>(nodes_in(frame), std::move(kriging),
                                                               unit, variance == 0);
  }

  [[nodiscard]] SiteSampler make(const Placement& placement) const {
    std::vector<const SiteSampler::Layer*> layers;
    for (int level = 0; level <= placement.level; ++level)
      layers.push_back(&sequence_->layer(level));
    return {sequence_, std::move(layers), own_nodes(mesh_, placement.level, placement.team)};
  }
  [[nodiscard]] SiteAtPlaces coarsened(const Coarsening& coarsening) const {
    const auto survey = [frame = Frame(options_, mesh_.point(0, 0)),
                         mean = options_.prior.mean](const Point<3>& wide) {
      const Point<dim> x = narrowed<dim>(wide);
      return std::pair(frame(x), mean.finite_at(x, "matern: the mean"));
    };
    return {sequence_, survey, coarsening};
  }
  void prepare(int level, const Team& /*team*/) const { sequence_->layer(level); }
  [[nodiscard]] Index nodes(int level) const { return mesh_.nodes(level); }
  [[nodiscard]] static int max_ranks(int /*level*/) { return 1; }
  [[nodiscard]] std::vector<std::string> warnings(int /*level*/) const { return warnings_; }

  [[nodiscard]] const Function<dim>& mean() const { return options_.prior.mean; }
  [[nodiscard]] SiteField centred() const {
    SiteFieldOptions<dim> rest = options_;
    for (Measurement<dim>& one : rest.measurements) one.offset += mean_at(options_, one.at);
    rest.prior.mean = 0.0;
    return {mesh_, std::move(rest)};
  }

  [[nodiscard]] Footprint footprint(int level, int lanes, int /*ranks*/) const {
    constexpr double for_building = 110;
    const auto count = static_cast<double>(nodes(level));
    const Index known = level > 0 ? nodes(level - 1) : 0;
    constexpr std::array<double, 3> ample_links = {12, 24, 48};
    const double links = 8 * ample_links[dim - 1] * (count - static_cast<double>(known));
    // The law of the noisy measurements is a dense triangle, and a second while it is built.
    const double triangle = level == 0 ? 4 * std::pow(sequence_->kriging.noisy(), 2) : 0;
    return {.each = std::max(4.0 * (lanes + 1) * count, for_building * count + links),
            .shared = 20 * count + links + 2 * triangle};
  }

 private:
  /// Measures places in correlation lengths, along the turned axes.
  class Frame {
   public:
    /// The origin lies in the domain, so that projected coordinates lose no digits.
    Frame(const SiteFieldOptions<dim>& options, const Point<dim>& origin)
        : origin_(origin), lengths_(options.prior.length) {
      for (int k = 0; k < 3; ++k) {
        const double angle = options.angles[k] * std::numbers::pi / 180;
        turns_[k] = {std::cos(angle), std::sin(angle)};
      }
    }

    Point<3> operator()(const Point<dim>& x) const {
      constexpr std::array<std::array<int, 2>, 3> planes = {{{0, 1}, {2, 0}, {1, 2}}};
      constexpr double shortest = 1e-100;  // Its square is still a number.
      Point<3> q = detail::widened(detail::difference(x, origin_));
      for (int k = 0; k < 3; ++k) {
        const auto [a, b] = planes[k];
        const auto [cosine, sine] = turns_[k];
        q[b] = cosine * q[b] - sine * std::exchange(q[a], cosine * q[a] + sine * q[b]);
      }
      for (int axis = 0; axis < dim; ++axis) q[axis] /= std::max(lengths_[axis], shortest);
      return q;
    }

   private:
    Point<dim> origin_, lengths_;
    std::array<std::array<double, 2>, 3> turns_{};
  };

  static double mean_at(const SiteFieldOptions<dim>& options, const Point<dim>& x) {
    return options.prior.mean.finite_at(x, "matern: the mean");
  }

  [[nodiscard]] double rounding() const { return 1e-9 * std::pow(mesh_.measure(), 1.0 / dim); }

  void validate() const {
    constexpr double widest = 1e8;  // Float must still hold the field beside the constant.
    detail::validate(options_.prior);
    for (int k = 0; k < 3; ++k) {
      require(std::isfinite(options_.angles[k]), "field.angle: must be finite");
      require(options_.angles[k] == 0 || k < dim * (dim - 1) / 2,
              "field.angle: a domain of dimension {} has {} angle(s)", dim, dim * (dim - 1) / 2);
    }
    const std::vector<Measurement<dim>>& all = options_.measurements;
    require(
        options_.mean_variance >= 0 && options_.mean_variance < (all.empty() ? widest : HUGE_VAL),
        "field.mean_variance: must not be negative, and without measurements not huge, got {}",
        options_.mean_variance);
    if (all.empty()) return;
    require(all.size() <= max_measurements, "field.measurements: {} exceed the limit of {}",
            all.size(), max_measurements);
    require(options_.prior.variance > 0,
            "field.measurements: a field of variance 0 is known, and cannot follow them");
    const detail::Locator<M> locate(mesh_, 0);
    for (const Measurement<dim>& one : all) {
      const std::string place = detail::describe_point(one.at, axes_of(mesh_));
      require(std::isfinite(detail::scalar_product(one.at, one.at) + one.value + one.offset) &&
                  one.error >= 0,
              "field.measurements: the one at {} needs a finite place and value, and an error that "
              "is not negative",
              place);
      const double distance = locate(one.at).distance;
      require(distance <= rounding(),
              "field.measurements: the one at {} lies {:.3g} outside the domain. Give it in the "
              "mesh's own coordinates and units, or leave it out",
              place, distance);
    }
  }

  [[nodiscard]] detail::site::Nodes nodes_in(const Frame& frame) const {
    return {dim, [mesh = mesh_](int level) { return mesh.nodes(level); },
            [mesh = mesh_, frame](int level, Index node) { return frame(mesh.point(level, node)); },
            [mesh = mesh_](int level, Index node) {
              const auto [a, b] = mesh.parents(level, node);
              return a == b ? a : -1;
            },
            [mesh = mesh_, mean = options_.prior.mean](int level, Index node) {
              return mean.finite_at(mesh.point(level, node), "matern: the mean");
            }};
  }

  M mesh_;
  SiteFieldOptions<dim> options_;
  std::shared_ptr<const detail::site::Sequence> sequence_;
  std::vector<std::string> warnings_;
};

}  // namespace detail

/// A Gaussian field with what is known of a site.
template <MeshHierarchy M>
detail::SiteField<M> site_field(const M& mesh, SiteFieldOptions<M::dimension> options) {
  return {mesh, std::move(options)};
}

}  // namespace mlsgd
