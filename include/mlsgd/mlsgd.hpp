#pragma once

// All but the headers that need more than Eigen, oneTBB and fmt, or that few programs need:
// parallel/mpi.hpp, random/sobol.hpp, the unstructured meshes and io/.

#include <mlsgd/core/requirements.hpp>
// Its messages come first.
#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/components.hpp>
#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/controls/wells.hpp>
#include <mlsgd/estimate/evaluate.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fem/averages.hpp>
#include <mlsgd/fields/independent.hpp>
#include <mlsgd/fields/joined.hpp>
#include <mlsgd/fields/matern.hpp>
#include <mlsgd/fields/parameters.hpp>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/optimize/minimize.hpp>
#include <mlsgd/pde/diffusion.hpp>
