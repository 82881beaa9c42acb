#pragma once

#include <memory>
#include <mlsgd/core/catalog.hpp>
#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/fields/grid_transfer.hpp>
#include <mutex>

namespace mlsgd {

namespace detail {

template <int Dim>
class MaternAtPlaces;

/// Makes the samplers of a Matérn field on a box. Copies share their tables.
template <int Dim>
class BoxMatern {
 public:
  BoxMatern(const Box<Dim>& box, const MaternOptions<Dim>& options);

  [[nodiscard]] BoxMaternSampler<Dim> make(const Placement& placement) const {
    return {spectrum(placement.level, placement.team), placement.team};
  }

  void prepare(int level, const Team& team) const { spectrum(level, team); }

  /// See TakesFieldMean.
  [[nodiscard]] const Function<Dim>& mean() const { return options_.mean; }
  [[nodiscard]] BoxMatern centred() const {
    return {box_, {options_.variance, options_.smoothness, options_.length}};
  }

  [[nodiscard]] MaternAtPlaces<Dim> coarsened(const Coarsening& coarsening) const {
    return {*this, options_, coarsening, 1};
  }

  /// Its slow modes, with variance 1 and mean 0, on a grid of about so many nodes.
  [[nodiscard]] BoxMatern thinned(double wanted_nodes) const;

  [[nodiscard]] const Box<Dim>& box() const { return box_; }
  [[nodiscard]] Index nodes(int level) const { return box_.nodes(level); }

  [[nodiscard]] int lanes(int level) const {
    return Dim == 1 || nodes(level) <= (Dim == 2 ? 5000 : 40000) ? simd::width : 1;
  }

  [[nodiscard]] int max_ranks(int level) const {
    if (Dim == 1) return 1;
    const Index layers = box_.cells(level, Dim - 1);
    const Index parts =
        Dim == 3 ? layers / 2 : std::min(layers, box_.cells(level, 0) / 2) / simd::width;
    return static_cast<int>(std::clamp<Index>(parts, 1, 1 << 20));
  }

  /// Without the field that the caller hands in.
  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const {
    const double my_nodes = static_cast<double>(nodes(level)) / ranks;
    Footprint bytes{.shared = options_.mean.constant() ? 0 : sizeof(float) * my_nodes};
    if (options_.variance == 0) return bytes;
    constexpr double point = sizeof(detail::ComplexLanes);
    constexpr double table_bytes_for_a_mode = 320;  // Most are only held while building.
    double layer = lanes;
    double line = 0;
    double tiles = 0;
    double planes = 0;
    double amplitudes = sizeof(float);
    for (int axis = 0; axis < Dim; ++axis) {
      const detail::AxisModes modes = axes_[axis].refined(level);
      const auto count = static_cast<double>(modes.count());
      line = std::max(line, point * static_cast<double>(detail::LineSynthesis::room(modes)));
      if (axis == 2) planes = tiles + sizeof(float) * layer;
      // A rank may draw a batch more than its share.
      const double mine =
          axis == Dim - 1 && ranks > 1 ? count / ranks + (Dim == 2 ? simd::width : 1) : count;
      if (axis > 0) tiles = 2 * point * std::ceil(layer / detail::tile_floats) * mine;
      layer *= static_cast<double>(modes.cells + 1);
      amplitudes *= Dim == 1 ? count : mine + (axis == 1 ? simd::width : 0);
      bytes.shared += (Dim == 1 ? 128 : table_bytes_for_a_mode) * count;
    }
    bytes.each = line + planes + (ranks > 1 ? 2 : 1) * tiles;
    bytes.shared += amplitudes;
    return bytes;
  }

 private:
  /// The mean is tried at this many nodes at once, and at the others when a level is built.
  static constexpr Index most_checked = Index{1} << 20;
  using Spectrum = std::shared_ptr<const detail::BoxSpectrum<Dim>>;

  struct Cache {
    std::mutex building;
    detail::Catalog<Spectrum> spectra;
  };

  Spectrum spectrum(int level, const Team& team) const;

  Box<Dim> box_;
  MaternOptions<Dim> options_;
  std::array<detail::AxisModes, Dim> axes_;
  std::shared_ptr<Cache> cache_ = std::make_shared<Cache>();
};

template <int Dim>
BoxMatern<Dim>::BoxMatern(const Box<Dim>& box, const MaternOptions<Dim>& options)
    : box_(box), options_(options) {
  detail::validate(options);
  detail::require(std::sqrt(options.variance) <= detail::largest_field_value,
                  "matern: variance must be at most {:g}, got {}",
                  std::pow(detail::largest_field_value, 2), options.variance);
  for (Index node = 0; node < (options.mean.constant() ? 1 : std::min(box.nodes(0), most_checked));
       ++node) {
    detail::checked_mean(options.mean, box.point(0, node));
  }
  for (int axis = 0; axis < Dim; ++axis) {
    axes_[axis] = {box.cells(0, axis), box.length(axis), options.smoothness, options.length[axis]};
  }
}

template <int Dim>
BoxMatern<Dim> BoxMatern<Dim>::thinned(double wanted_nodes) const {
  const double factor = std::pow(static_cast<double>(nodes(0)) / wanted_nodes, 1.0 / Dim);
  std::array<AxisModes, Dim> axes;
  BoxOptions<Dim> grid;
  for (int axis = 0; axis < Dim; ++axis) {
    axes[axis] = axes_[axis].widened(factor);
    const double period = box_.spacing(0, axis) * static_cast<double>(axes_[axis].half_period);
    grid.cells[axis] = axes[axis].cells;
    grid.lower[axis] = box_.lower(axis);
    grid.upper[axis] = box_.lower(axis) + period * static_cast<double>(axes[axis].cells) /
                                              static_cast<double>(axes[axis].half_period);
  }
  BoxMatern thin(Box<Dim>(grid),
                 {options_.variance > 0 ? 1.0 : 0.0, options_.smoothness, options_.length});
  thin.axes_ = axes;
  return thin;
}

template <int Dim>
auto BoxMatern<Dim>::spectrum(int level, const Team& team) const -> Spectrum {
  detail::require(level >= 0 && level <= max_level && nodes(level) < too_many,
                  "matern: level {} cannot be built", level);
  const std::lock_guard lock(cache_->building);
  Spectrum& found = cache_->spectra[{level, team.rank(), team.size()}];
  if (!found)
    found = std::make_shared<detail::BoxSpectrum<Dim>>(box_, options_, axes_, level, team);
  return found;
}

/// Makes the samplers of a level below the mesh, which is their only one: the slow modes of a field
/// on a grid, at the level's places.
template <int Dim>
class MaternAtPlaces {
 public:
  MaternAtPlaces(const BoxMatern<Dim>& finer, const MaternOptions<Dim>& options,
                 const Coarsening& coarsening, double grid_nodes_for_a_place)
      : on_grid_(finer.thinned(grid_nodes_for_a_place * static_cast<double>(coarsening.nodes()))),
        options_(options),
        density_(grid_nodes_for_a_place) {
    std::vector<Point<Dim>> points(coarsening.places.size());
    for (std::size_t i = 0; i < points.size(); ++i)
      std::copy_n(coarsening.places[i].begin(), Dim, points[i].begin());
    transfer_ =
        std::make_shared<const FieldTransfer<Dim>>(points, on_grid_.box(), 0, options, false);
  }

  [[nodiscard]] MeshMaternSampler<Dim> make(const Placement& /*placement*/) const {
    if (options_.variance == 0) return {std::nullopt, transfer_};
    return {on_grid_.make({}), transfer_};
  }
  void prepare(int /*level*/, const Team& /*team*/) const { on_grid_.prepare(0, {}); }
  [[nodiscard]] Index nodes(int /*level*/) const { return transfer_->nodes(); }
  [[nodiscard]] Footprint footprint(int /*level*/, int lanes, int /*ranks*/) const {
    Footprint bytes = on_grid_.footprint(0, lanes, 1);
    bytes.each += 4.0 * lanes * static_cast<double>(on_grid_.nodes(0));
    return bytes;
  }
  [[nodiscard]] MaternAtPlaces coarsened(const Coarsening& coarsening) const {
    return {on_grid_, options_, coarsening, density_};
  }

 private:
  BoxMatern<Dim> on_grid_;
  MaternOptions<Dim> options_;
  double density_;
  std::shared_ptr<const FieldTransfer<Dim>> transfer_;
};

}  // namespace detail

/// A Gaussian field with Matérn covariance at the nodes of every level of a box.
template <int Dim>
detail::BoxMatern<Dim> matern(const Box<Dim>& box,
                              const std::type_identity_t<MaternOptions<Dim>>& options = {}) {
  return {box, options};
}

#if defined(MLSGD_COMPILED)
extern template class detail::BoxMatern<1>;
extern template class detail::BoxMatern<2>;
extern template class detail::BoxMatern<3>;
#endif

}  // namespace mlsgd
