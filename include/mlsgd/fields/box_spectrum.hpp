#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/fields/line_synthesis.hpp>
#include <mlsgd/fields/matern_options.hpp>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/parallel/team.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail {

/// Fields are held in single precision.
inline constexpr double largest_field_value = 1e30;

template <int Dim>
double checked_mean(const Function<Dim>& mean, const std::type_identity_t<Point<Dim>>& x) {
  const double value = mean.finite_at(x, "matern: the mean");
  require(std::abs(value) <= largest_field_value, "matern: the mean must lie within ±{}, got {}",
          largest_field_value, value);
  return value;
}

/// What the samplers of one level share on one rank: the transforms, the mean, and the amplitudes
/// of this rank's modes.
///
/// A *batch* is `simd::width` consecutive y modes, at one z mode and with all x modes.
template <int Dim>
class BoxSpectrum {
 public:
  static constexpr int last = Dim - 1;
  static constexpr int batch_modes = Dim == 1 ? 1 : simd::width;
  /// Each mode's number takes this many bits of a block number; 3D spends one more bit.
  static constexpr int mode_bits = Dim == 1 ? 62 : 63 / Dim;

  std::array<AxisModes, Dim> axes;
  std::vector<LineSynthesis> synthesis;  ///< For each axis; none at variance 0.
  /// A mode's block of noise is the union of its axes' codes: their bits interleaved, so that slow
  /// modes come first. In 3D bit 0 tells the cosine along z from the sine.
  std::array<std::vector<std::uint64_t>, Dim> codes;
  Partition slabs;  ///< The layers of nodes that each rank gets.
  Partition modes;  ///< The modes of the last axis that each rank draws.
  Range nodes;
  float deviation;
  float constant_mean = 0;
  std::vector<float> varying_mean;

  BoxSpectrum(const Box<Dim>& box, const MaternOptions<Dim>& options,
              const std::array<AxisModes, Dim>& coarsest, int level, const Team& team)
      : slabs(box.slabs(level, team.size())),
        nodes(box.partition(level, team.size())[team.rank()]),
        deviation(static_cast<float>(std::sqrt(options.variance))) {
    for (int axis = 0; axis < Dim; ++axis) {
      axes[axis] = coarsest[axis].refined(level);
      require(axes[axis].count() <= Index{1} << mode_bits,
              "matern: {} cells along {} are too many; the limit is near 2^{}", axes[axis].cells,
              "xyz"[axis], mode_bits);
    }
    tabulate_mean(box, options.mean, level);
    if (deviation == 0) return;
    for (int axis = 0; axis < Dim; ++axis) {
      synthesis.emplace_back(axes[axis]);
      for (Index mode = 0; mode < round_up(axes[axis].count(), simd::width); ++mode) {
        codes[axis].push_back(code(axis, mode));
      }
    }
    const Index grain = Dim == 2 ? batch_modes : 1;
    modes = even_partition(divide_up(axes[last].count(), grain), team.size());
    for (Range& part : modes)
      part = {part.begin * grain, std::min(part.end * grain, axes[last].count())};
    mine_ = modes[team.rank()];
    tabulate_amplitudes(options.smoothness);
  }

  /// For each x mode, the amplitudes of the batch's y modes, given the first of these.
  [[nodiscard]] const float* amplitudes(Index y, Index z) const {
    return amplitudes_.data() + offset(y, z);
  }

 private:
  using Shares = std::array<std::vector<float>, 3>;

  static std::uint64_t code(int axis, Index mode) {
    std::uint64_t spread = 0;
    for (int bit = 0; mode >> bit != 0; ++bit) {
      spread |= static_cast<std::uint64_t>(mode >> bit & 1) << (Dim * bit + axis + Dim / 3);
    }
    return spread;
  }

  [[nodiscard]] Index batches_per_plane() const {
    if constexpr (Dim == 3) return divide_up(axes[1].count(), batch_modes);
    return Dim == 2 ? divide_up(mine_.size(), batch_modes) : 1;
  }

  [[nodiscard]] Index offset(Index y, Index z) const {
    const Index before = Dim == 3 ? (z - mine_.begin) * batches_per_plane() * batch_modes + y
                                  : (Dim == 2 ? y - mine_.begin : 0);
    return before * axes[0].count();
  }

  void tabulate_mean(const Box<Dim>& box, const Function<Dim>& mean, int level) {
    if (mean.constant()) {
      constant_mean = static_cast<float>(*mean.constant());
      return;
    }
    varying_mean.resize(static_cast<std::size_t>(nodes.size()));
    constexpr Index chunk = 4096;
    parallel_for(divide_up(nodes.size(), chunk), [&](Index task) {
      for (Index i = task * chunk; i < std::min((task + 1) * chunk, nodes.size()); ++i) {
        varying_mean[i] = static_cast<float>(checked_mean(mean, box.point(level, nodes.begin + i)));
      }
    });
  }

  /// Each Gaussian of the mixture is a product over the axes, and so is its folded spectrum.
  void tabulate_amplitudes(double smoothness) {
    double narrowest = HUGE_VAL;
    for (const AxisModes& axis : axes) narrowest = std::min(narrowest, axis.log_narrowest());
    const std::vector<GaussianTerm> terms = matern_mixture(smoothness, narrowest);
    const Index batches = batches_per_plane() * (Dim == 3 ? mine_.size() : 1);
    amplitudes_ = Buffer<float>(batches * batch_modes * axes[0].count());
    if constexpr (Dim == 1) {
      for (const GaussianTerm& term : terms) {
        float* variance = amplitudes_.data();
        for (const float share : axes[0].shares(term.log_width))
          *variance++ += static_cast<float>(term.weight * share);
      }
      for (Index x = 0; x < amplitudes_.size(); ++x)
        amplitudes_[x] = std::sqrt(amplitudes_[x] * scale);
    } else {
      std::vector<Shares> shares(terms.size(), Shares{{{}, {}, {1.F}}});
      parallel_for(std::ssize(terms), [&](Index j) {
        for (int axis = 0; axis < Dim; ++axis)
          shares[j][axis] = axes[axis].shares(terms[j].log_width);
        shares[j][1].resize(round_up(std::ssize(shares[j][1]), batch_modes));
      });
      parallel_for(batches, [&](Index batch) {
        const Index y = batch % batches_per_plane() * batch_modes + (Dim == 2 ? mine_.begin : 0);
        tabulate_batch(terms, shares, y, Dim == 3 ? mine_.begin + batch / batches_per_plane() : 0);
      });
    }
  }

  void tabulate_batch(const std::vector<GaussianTerm>& terms, const std::vector<Shares>& shares,
                      Index y, Index z) {
    float* const begin = amplitudes_.data() + offset(y, z);
    for (std::size_t j = 0; j < terms.size(); ++j) {
      const auto& [along_x, along_y, along_z] = shares[j];
      if (y >= std::ssize(along_y) || z >= std::ssize(along_z)) continue;
      const double weight = terms[j].weight * along_z[z];
      if (weight < AxisModes::least_share) continue;
      simd::Floats across = simd::load(&along_y[y]) * static_cast<float>(weight);
      across = across < AxisModes::least_share ? simd::Floats{} : across;
      float* variance = begin;
      for (const float share : along_x) {
        simd::store(variance, simd::load(variance) + across * share);
        variance += batch_modes;
      }
    }
    for (float* at = begin; at < begin + axes[0].count() * batch_modes; at += batch_modes) {
      simd::store(at, simd::sqrt(simd::load(at) * scale));
    }
  }

  /// Along x a mode's two directions are independent and add their variances. Along the other axes
  /// they are made from one cosine and one sine, and add their amplitudes.
  static constexpr float scale = 2.F / (1 << 2 * Dim);

  Range mine_;
  Buffer<float> amplitudes_;
};

}  // namespace mlsgd::detail
