#pragma once

#include <memory>
#include <mlsgd/fields/box_matern.hpp>
#include <mlsgd/fields/mesh_grid.hpp>

namespace mlsgd {
namespace detail {

/// Makes the samplers of a Matérn field on a Mesh. The SPDE is solved on a grid around the mesh, so
/// the field knows nothing of the boundary. Copies share their tables.
template <int Dim>
class MeshMatern {
 public:
  MeshMatern(const Mesh<Dim>& mesh, const MaternOptions<Dim>& options)
      : mesh_(mesh),
        options_(validated(options)),
        grid_(detail::unstructured::grid_around<Dim>(mesh, options.length)),
        on_grid_(grid_, {.variance = options.variance > 0 ? 1.0 : 0.0,
                         .smoothness = options.smoothness,
                         .length = options.length}) {
    transfer(0);
  }

  [[nodiscard]] MeshMaternSampler<Dim> make(const Placement& placement) const {
    const std::shared_ptr<const Transfer> shared(transfers_, &transfer(placement.level));
    if (options_.variance == 0) return {std::nullopt, shared, placement.team};
    return {on_grid_.make(placement), shared, placement.team,
            grid_.partition(placement.level, placement.team.size())};
  }

  void prepare(int level, const Team& team) const {
    transfer(level);
    on_grid_.prepare(level, team);
  }

  /// See TakesFieldMean.
  [[nodiscard]] const Function<Dim>& mean() const { return options_.mean; }
  [[nodiscard]] MeshMatern centred() const {
    return {mesh_, {options_.variance, options_.smoothness, options_.length}};
  }

  [[nodiscard]] Index nodes(int level) const { return mesh_.nodes(level); }
  [[nodiscard]] int lanes(int /*level*/) const { return simd::width; }
  [[nodiscard]] int max_ranks(int level) const { return on_grid_.max_ranks(level); }

  [[nodiscard]] MaternAtPlaces<Dim> coarsened(const Coarsening& coarsening) const {
    constexpr double grid_nodes_for_a_place = 3;  // A mesh fills its box unevenly, or in part.
    return {on_grid_, options_, coarsening, grid_nodes_for_a_place};
  }

  /// The grid on which the field is exact.
  [[nodiscard]] const Box<Dim>& grid() const { return grid_; }

  /// Without the field that the caller hands in.
  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const {
    Footprint bytes = on_grid_.footprint(level, lanes, ranks);
    if (options_.variance > 0)
      bytes.each +=
          4.0 * lanes * static_cast<double>(grid_.nodes(level)) * (ranks > 1 ? 1 + 1.0 / ranks : 1);
    bytes.shared += sizeof(typename Transfer::Tap) * static_cast<double>(nodes(level));
    return bytes;
  }

 private:
  using Transfer = FieldTransfer<Dim>;

  static const MaternOptions<Dim>& validated(const MaternOptions<Dim>& options) {
    detail::validate(options);
    detail::require(std::sqrt(options.variance) <= detail::largest_field_value,
                    "matern: variance must be at most {:g}, got {}",
                    std::pow(detail::largest_field_value, 2), options.variance);
    return options;
  }

  const Transfer& transfer(int level) const {
    return transfers_->get(
        level, [&] { return Transfer(mesh_.tables(level).points, grid_, level, options_); });
  }

  Mesh<Dim> mesh_;
  MaternOptions<Dim> options_;
  Box<Dim> grid_;
  BoxMatern<Dim> on_grid_;
  std::shared_ptr<detail::LazyLevels<Transfer>> transfers_ =
      std::make_shared<detail::LazyLevels<Transfer>>();
};

}  // namespace detail

/// A Gaussian field with Matérn covariance at the nodes of every level of an unstructured mesh.
template <int Dim>
detail::MeshMatern<Dim> matern(const Mesh<Dim>& mesh,
                               const std::type_identity_t<MaternOptions<Dim>>& options = {}) {
  return {mesh, options};
}

}  // namespace mlsgd
