#pragma once

#include <mlsgd/linalg/fft.hpp>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/mesh/mesh.hpp>

namespace mlsgd::detail::unstructured {

/// How much longer than its mean width a typical cell is along each axis; 1 unless that is marked.
template <int Dim>
std::array<double, Dim> stretch_of(const MeshLevel<Dim>& mesh) {
  constexpr double marked = 2;
  std::array<double, Dim> logs{};
  for (const auto& cell : mesh.cells) {
    Extent<Dim> box;
    for (const Id node : cell) box.include(mesh.points[node]);
    for (int axis = 0; axis < Dim; ++axis)
      logs[axis] += std::log(box.length(axis)) / static_cast<double>(mesh.cells.size());
  }
  const auto [least, most] = std::minmax_element(logs.begin(), logs.end());
  const bool stretched = *most - *least > std::log(marked);
  const double mean = std::accumulate(logs.begin(), logs.end(), 0.0) / Dim;
  for (double& entry : logs) entry = stretched ? std::exp(entry - mean) : 1;
  return logs;
}

/// The grid on a mesh's bounding box on which its random field is drawn. Both are refined together.
///
/// It is a little finer than the mean cell. Where the mesh has smaller cells than that, it follows
/// them as far as the correlation length calls for. Where the mesh fills little of its box, it
/// gives up what the correlation does not need, and at `most_cells` also what it does.
template <int Dim>
Box<Dim> grid_around(const Mesh<Dim>& mesh, const std::array<double, Dim>& lengths) {
  const MeshLevel<Dim>& coarsest = mesh.tables(0);
  constexpr double simplices = Box<Dim>::simplices_per_cell;
  const auto spacing_for = [](double measure) {
    return 0.75 * std::pow(simplices * measure, 1.0 / Dim);
  };
  std::vector<double> measures;
  for (const auto& cell : coarsest.cells) measures.push_back(coarsest.measure(cell));
  const auto small = measures.begin() + std::ssize(measures) / 20;
  std::nth_element(measures.begin(), small, measures.end());
  const auto count = static_cast<double>(measures.size());
  const std::array<double, Dim> stretch = stretch_of(coarsest);

  BoxOptions<Dim> box{.lower = HUGE_VAL, .upper = -HUGE_VAL};
  std::array<double, Dim> needed{};
  std::array<double, Dim> cells{};
  for (int axis = 0; axis < Dim; ++axis) {
    for (const Point<Dim>& x : coarsest.points) {
      box.lower[axis] = std::min(box.lower[axis], x[axis]);
      box.upper[axis] = std::max(box.upper[axis], x[axis]);
    }
    const double side = box.upper[axis] - box.lower[axis];
    needed[axis] =
        std::max(side / std::max(stretch[axis] * spacing_for(*small), lengths[axis] / 10), 2.0);
    cells[axis] =
        std::max(side / (stretch[axis] * spacing_for(mesh.measure() / count)), needed[axis]);
  }

  const auto thin_out = [&](double most, const std::array<double, Dim>& least) {
    while (cells != least &&
           std::accumulate(cells.begin(), cells.end(), 1.0, std::multiplies()) > most) {
      for (int axis = 0; axis < Dim; ++axis)
        cells[axis] = std::max(0.98 * cells[axis], least[axis]);
    }
  };
  const double most_cells = 32 * count / simplices;
  thin_out(most_cells / 8, needed);
  thin_out(most_cells, PerAxis<double, Dim>(2.0));
  for (int axis = 0; axis < Dim; ++axis) box.cells[axis] = next_fft_size(std::lround(cells[axis]));
  return Box<Dim>(box);
}

}  // namespace mlsgd::detail::unstructured
