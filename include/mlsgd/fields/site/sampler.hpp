#pragma once

#include <mlsgd/core/lanes.hpp>
#include <mlsgd/fields/site/sequence.hpp>
#include <mlsgd/random/noise.hpp>

namespace mlsgd::detail {

/// Draws a SiteField at the nodes of one level. With the same noise, the field of the level below
/// is this one's at its own nodes. On a team each rank draws all of it, and keeps its part.
class SiteSampler {
 public:
  using Input = Vector;

  SiteSampler(std::shared_ptr<const detail::site::Sequence> sequence, int level, Range own)
      : sequence_(std::move(sequence)),
        level_(level),
        own_(own),
        layer_(&sequence_->layer(level)) {}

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
    const Index readings = sequence.kriging.count(), nodes = std::ssize(layer_->values);
    values_.resize(sequence.constant + 1 + nodes + Index{4} * simd::width, lanes);
    V* const values = reinterpret_cast<V*>(values_.data());
    fill(noise, block_of_errors, sequence.constant - readings, values + readings);
    fill(noise, 0, 1 + nodes, values + sequence.constant);
    sequence.layer(0).readings.apply(values, 0);
    for (int level = 0; level <= level_; ++level)
      sequence.layer(level).rows.apply(values, sequence.layer(level).first);

    y.resize(own_.size(), lanes);
    V* const out = reinterpret_cast<V*>(y.data());
    const auto unit = static_cast<float>(sequence.unit);
    const V constant =
        static_cast<float>(sequence.kriging.constant_deviation) * values[sequence.constant];
    for (Index node = own_.begin; node < own_.end; ++node)
      out[node - own_.begin] =
          layer_->means[node] + unit * (constant + values[layer_->values[node]]);
  }

  std::shared_ptr<const detail::site::Sequence> sequence_;
  int level_;
  Range own_;
  const detail::site::Sequence::Layer* layer_;
  Lanes values_, single_;
};

}  // namespace mlsgd::detail
