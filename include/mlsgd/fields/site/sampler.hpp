#pragma once

#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/fields/site/sequence.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/random/noise.hpp>

namespace mlsgd::detail {

/// Draws a SiteField at the nodes of one level. With the same noise, the field of the level below
/// is this one's at its own nodes. On a team each rank draws all of it, and keeps its part.
class SiteSampler {
 public:
  using Input = Vector;

  using Layer = site::Sequence::Layer;

  /// Each layer builds on those before it. They live as long as the sequence.
  SiteSampler(std::shared_ptr<const site::Sequence> sequence, std::vector<const Layer*> layers,
              Range own)
      : sequence_(std::move(sequence)), layers_(std::move(layers)), own_(own) {}

  void draw(const Noise& noise, Vector& y) {
    draw_any<float>(noise, single_);
    y.resize(single_.size());
    std::copy_n(single_.data(), single_.size(), y.data());
  }

  void draw_lanes(const LaneNoise& noise, Lanes& y) {
    require(noise.lanes() == 1 || noise.lanes() == simd::width,
            "field: the lanes must be 1 or {}, got {}", simd::width, noise.lanes());
    noise.lanes() == 1 ? draw_any<float>(noise.sample(0), y) : draw_any<simd::Floats>(noise, y);
  }

 private:
  /// These write whole blocks, and so beyond the count.
  static void fill(const LaneNoise& noise, std::uint64_t first, Index count, simd::Floats* out) {
    noise.for_each_block(
        detail::divide_up(count, 4), [=](Index block) { return first + block; },
        [=](Index block, const NormalBlock& normals) {
          std::copy_n(normals.begin(), 4, out + 4 * block);
        });
  }

  static void fill(const Noise& noise, std::uint64_t first, Index count, float* out) {
    noise.for_each_block(
        detail::divide_up(count, Index{4} * simd::width),
        [=](Index group) { return detail::count_from(first + group * simd::width); },
        [=](Index group, const NormalBlock& normals) {
          for (int k = 0; k < 4 * simd::width; ++k)
            out[4 * simd::width * group + k] = normals[k % 4][k / 4];
        });
  }

  template <class V, class AnyNoise>
  requires std::same_as<AnyNoise, Noise> || std::same_as<AnyNoise, LaneNoise>
  void draw_any(const AnyNoise& noise, Lanes& y) {
    // The measurements' errors matter little, so they leave the quasi-random normals to the nodes.
    constexpr std::uint64_t block_of_errors = std::uint64_t{1} << 50;
    constexpr int lanes = std::same_as<V, float> ? 1 : simd::width;
    const detail::site::Sequence& sequence = *sequence_;
    const Layer& last = *layers_.back();
    const Index readings = sequence.kriging.count(),
                nodes = last.first + std::ssize(last.rows.rows) - sequence.constant - 1;
    values_.resize(sequence.constant + 1 + nodes + Index{4} * simd::width, lanes);
    V* const values = reinterpret_cast<V*>(values_.data());
    fill(noise, block_of_errors, sequence.constant - readings, values + readings);
    fill(noise, 0, 1 + nodes, values + sequence.constant);
    layers_[0]->readings.apply(values, 0);
    for (const Layer* layer : layers_) layer->rows.apply(values, layer->first);

    y.resize(own_.size(), lanes);
    V* const out = reinterpret_cast<V*>(y.data());
    const auto unit = static_cast<float>(sequence.unit);
    const V constant =
        static_cast<float>(sequence.kriging.constant_deviation) * values[sequence.constant];
    for (Index node = own_.begin; node < own_.end; ++node)
      out[node - own_.begin] = last.means[node] + unit * (constant + values[last.values[node]]);
  }

  std::shared_ptr<const detail::site::Sequence> sequence_;
  std::vector<const Layer*> layers_;
  Range own_;
  Lanes values_, single_;
};

/// Makes the samplers of a SiteField on a level below the mesh, which is their only one.
class SiteAtPlaces {
 public:
  /// Gives a place in correlation lengths, and the prior mean there.
  using Survey = std::function<std::pair<Point<3>, double>(const Point<3>&)>;

  [[gnu::cold]] SiteAtPlaces(const std::shared_ptr<const site::Sequence>& sequence, Survey survey,
                             const Coarsening& coarsening)
      : survey_(std::move(survey)) {
    std::vector<Point<3>> points(coarsening.places.size());
    std::vector<double> means(points.size());
    for (std::size_t i = 0; i < points.size(); ++i)
      std::tie(points[i], means[i]) = survey_(coarsening.places[i]);
    held_ = std::make_shared<const Held>(Held{sequence, sequence->smoothed(points, means)});
  }

  [[nodiscard]] SiteSampler make(const Placement& /*placement*/) const {
    return {{held_, held_->sequence.get()}, {&held_->layer}, {0, nodes(0)}};
  }
  [[nodiscard]] Index nodes(int /*level*/) const { return std::ssize(held_->layer.values); }
  [[nodiscard]] Footprint footprint(int /*level*/, int lanes, int /*ranks*/) const {
    return {.each = 8.0 * (lanes + 1) * static_cast<double>(nodes(0))};
  }
  [[nodiscard]] SiteAtPlaces coarsened(const Coarsening& coarsening) const {
    return {held_->sequence, survey_, coarsening};
  }

 private:
  struct Held {
    std::shared_ptr<const site::Sequence> sequence;
    site::Sequence::Layer layer;
  };

  Survey survey_;
  std::shared_ptr<const Held> held_;
};

}  // namespace mlsgd::detail
