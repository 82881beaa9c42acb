#pragma once

#include <mlsgd/pde/diffusion_solver.hpp>

namespace mlsgd {

/// The DiffusionSolver of a box.
template <int Dim>
class BoxDiffusionSolver : public DiffusionSolver {
 public:
  using DiffusionSolver::DiffusionSolver;
};

}  // namespace mlsgd
