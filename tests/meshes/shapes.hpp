#pragma once

#include <functional>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/mesh/mesh.hpp>
#include <random>

/// Irregular meshes for tests and benchmarks.
namespace shapes {

/// Uniform in (-1, 1), alike with every standard library.
inline double signed_unit(std::mt19937& random) { return (random() + 0.5) / 0x1p31 - 1; }

/// A box's simplices, with the box's names for its sides. Nodes are moved by up to `jitter` cells,
/// along the sides where they lie on one, and in 2D the diagonals point either way at random.
template <int Dim>
mlsgd::MeshInput<Dim> rough_box(const mlsgd::BoxOptions<Dim>& options, double jitter = 0.2) {
  const mlsgd::Box<Dim> box(options);
  std::mt19937 random(1);
  mlsgd::MeshInput<Dim> input;
  for (mlsgd::Index i = 0; i < box.nodes(0); ++i) {
    auto& x = input.points.emplace_back(box.point(0, i));
    for (int axis = 0; axis < Dim; ++axis) {
      if (box.position(0, i)[axis] % box.cells(0, axis) == 0) continue;
      x[axis] += jitter * box.spacing(0, axis) * signed_unit(random);
    }
  }
  for (mlsgd::Index c = 0; c < box.simplices(0); ++c) input.cells.push_back(box.simplex(0, c));
  for (std::size_t c = 0; Dim == 2 && jitter > 0 && c < input.cells.size(); c += 2) {
    if (random() % 2 == 0) continue;
    input.cells[c][2] = input.cells[c + 1][1];
    input.cells[c + 1][0] = input.cells[c][1];
  }
  for (const std::string& name : box.boundary_names()) input.facets[name] = box.facets(0, name);
  return input;
}

template <int Dim>
mlsgd::Mesh<Dim> rough_cube(mlsgd::Index cells, double side = 1) {
  return mlsgd::Mesh<Dim>(rough_box<Dim>({.upper = side, .cells = cells}, Dim == 2 ? 0.2 : 0.12));
}

/// (-1, 1)^Dim without the part where x > 0 > y. It names no sides.
template <int Dim>
mlsgd::MeshInput<Dim> ell(mlsgd::Index cells) {
  mlsgd::MeshInput<Dim> input = rough_box<Dim>({.lower = -1.0, .cells = cells}, 0);
  std::erase_if(input.cells, [&](const auto& cell) {
    const auto& low = input.points[cell.front()];
    return low[0] > -1e-9 && low[1] < -1e-9;
  });
  input.facets.clear();
  return input;
}

}  // namespace shapes
