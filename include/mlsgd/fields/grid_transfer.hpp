#pragma once

#include <mlsgd/fields/box_sampler.hpp>
#include <mlsgd/linalg/graph_lanes.hpp>
#include <mlsgd/parallel/slabs.hpp>
#include <optional>

namespace mlsgd::detail {

/// Carries a field of variance 1 from a grid to the nodes of a mesh. Multilinear interpolation
/// loses variance between the grid's nodes, by a known amount, which a factor for each node
/// restores. Points that stand for wide patches do better without.
template <int Dim>
class FieldTransfer {
 public:
  FieldTransfer(std::span<const Point<Dim>> points, const Box<Dim>& grid, int level,
                const MaternOptions<Dim>& options, bool restores = true)
      : taps_(points.size()) {
    for (int axis = 0; axis < Dim; ++axis) strides_[axis] = grid.stride(level, axis);
    const Correlations correlations = across_cell(grid, level, options);
    constexpr Index chunk = 4096;
    parallel_for(divide_up(nodes(), chunk), [&](Index task) {
      for (Index i = task * chunk; i < std::min((task + 1) * chunk, nodes()); ++i) {
        Tap& tap = taps_[i];
        for (int axis = 0; axis < Dim; ++axis) {
          const double at = (points[i][axis] - grid.lower(axis)) / grid.spacing(level, axis);
          const Index cell =
              std::clamp<Index>(static_cast<Index>(at), 0, grid.cells(level, axis) - 1);
          tap.corner += cell * strides_[axis];
          tap.fractions[axis] = static_cast<float>(at - static_cast<double>(cell));
        }
        tap.factor = static_cast<float>(
            std::sqrt(options.variance / (restores ? variance_at(tap, correlations) : 1)));
        tap.mean = static_cast<float>(checked_mean<Dim>(options.mean, points[i]));
      }
    });
  }

  [[nodiscard]] Index nodes() const { return std::ssize(taps_); }

  /// At some nodes, of which `out` gets the first at its start. Without a field it gives the mean.
  template <unstructured::LaneValue V>
  void apply(const float* field, Range own, float* out) const {
    const V* const from = reinterpret_cast<const V*>(field);
    V* const to = reinterpret_cast<V*>(out);
    if (field == nullptr) {
      for (Index i = own.begin; i < own.end; ++i) to[i - own.begin] = taps_[i].mean + V{};
      return;
    }
    Slabs::on_threads(own, [&](Range part) {
      for (Index i = part.begin; i < part.end; ++i) {
        // The nodes cross the grid's rows in an order that no processor foresees.
        prefetch<Dim - 1>(from + taps_[std::min(i + 12, nodes() - 1)].corner);
        const Tap& tap = taps_[i];
        to[i - own.begin] = tap.mean + tap.factor * interpolate<Dim - 1>(from + tap.corner, tap);
      }
    });
  }

  struct Tap {
    Index corner = 0;  ///< The lowest of the grid's cell.
    std::array<float, Dim> fractions{};
    float factor = 0;
    float mean = 0;
  };

 private:
  /// Between two corners of a cell, by the set of axes along which they differ.
  using Correlations = std::array<double, 1 << Dim>;

  static Correlations across_cell(const Box<Dim>& grid, int level,
                                  const MaternOptions<Dim>& options) {
    Correlations correlations{1};
    for (int axes = 1; axes < 1 << Dim; ++axes) {
      double distance = 0;
      for (int axis = 0; axis < Dim; ++axis) {
        if ((axes >> axis & 1) != 0)
          distance = std::hypot(distance, grid.spacing(level, axis) / options.length[axis]);
      }
      correlations[axes] =
          matern_correlation(options.smoothness, std::clamp(std::log(distance), -700.0, 700.0));
    }
    return correlations;
  }

  static double variance_at(const Tap& tap, const Correlations& correlations) {
    double variance = 0;
    for (int axes = 0; axes < 1 << Dim; ++axes) {
      double term = correlations[axes];
      for (int axis = 0; axis < Dim; ++axis) {
        const double apart = 2.0 * tap.fractions[axis] * (1 - tap.fractions[axis]);
        term *= (axes >> axis & 1) != 0 ? apart : 1 - apart;
      }
      variance += term;
    }
    return variance;
  }

  template <int Axis, unstructured::LaneValue V>
  MLSGD_INLINE V interpolate(const V* corner, const Tap& tap) const {
    if constexpr (Axis < 0) {
      return *corner;
    } else {
      const V low = interpolate<Axis - 1>(corner, tap);
      return low +
             tap.fractions[Axis] * (interpolate<Axis - 1>(corner + strides_[Axis], tap) - low);
    }
  }

  template <int Axis, unstructured::LaneValue V>
  MLSGD_INLINE void prefetch(const V* corner) const {
    if constexpr (Axis < 0) {
      __builtin_prefetch(corner);
    } else {
      prefetch<Axis - 1>(corner);
      prefetch<Axis - 1>(corner + strides_[Axis]);
    }
  }

  std::array<Index, Dim> strides_{};
  std::vector<Tap> taps_;
};

/// Draws a Matérn field at the nodes of one level of a Mesh. The samplers of two levels are coupled
/// by handing them the same noise. On a team a draw is collective, and gives this rank's range of
/// `even_partition`.
template <int Dim>
class MeshMaternSampler {
 public:
  using Input = Vector;
  using Transfer = FieldTransfer<Dim>;

  /// `on_grid` is empty at variance 0. On a team it draws a rank's part of `grid_nodes`.
  MeshMaternSampler(std::optional<BoxMaternSampler<Dim>> on_grid,
                    std::shared_ptr<const Transfer> transfer, Team team = {},
                    Partition grid_nodes = {})
      : on_grid_(std::move(on_grid)),
        transfer_(std::move(transfer)),
        team_(std::move(team)),
        grid_nodes_(std::move(grid_nodes)) {}

  void draw(const Noise& noise, Vector& y) {
    if (on_grid_) {
      on_grid_->draw(noise, doubles_);
      field_.resize(doubles_.size(), 1);
      Eigen::Map<Eigen::VectorXf>(field_.data(), field_.size()) = doubles_.cast<float>();
    }
    transfer(1, single_);
    y = Eigen::Map<const Eigen::VectorXf>(single_.data(), single_.size()).cast<double>();
  }

  void draw_lanes(const LaneNoise& noise, Lanes& y) {
    detail::require(noise.lanes() == 1 || noise.lanes() == simd::width,
                    "matern: the lanes must be 1 or {}, got {}", simd::width, noise.lanes());
    if (on_grid_) on_grid_->draw_lanes(noise, field_);
    transfer(noise.lanes(), y);
  }

 private:
  void transfer(int lanes, Lanes& y) {
    const Range own = even_partition(transfer_->nodes(), team_.size())[team_.rank()];
    y.resize(own.size(), lanes);
    const float* const field = on_grid_ ? whole_field(lanes) : nullptr;
    if (lanes == 1) return transfer_->template apply<float>(field, own, y.data());
    transfer_->template apply<simd::Floats>(field, own, y.data());
  }

  const float* whole_field(int lanes) {
    if (team_.size() == 1) return field_.data();
    whole_.resize(grid_nodes_.back().end, lanes);
    Partition floats = grid_nodes_;
    for (Range& part : floats) part = {part.begin * lanes, part.end * lanes};
    std::copy_n(field_.data(), field_.size() * lanes, whole_.data() + floats[team_.rank()].begin);
    team_.all_gather(whole_.data(), floats);
    return whole_.data();
  }

  std::optional<BoxMaternSampler<Dim>> on_grid_;
  std::shared_ptr<const Transfer> transfer_;
  Team team_;
  Partition grid_nodes_;
  Lanes field_;
  Lanes whole_;
  Lanes single_;
  Vector doubles_;
};

}  // namespace mlsgd::detail
