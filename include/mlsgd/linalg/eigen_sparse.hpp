#pragma once

#include <Eigen/SparseCore>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>

namespace mlsgd {

using SparseMatrix = Eigen::SparseMatrix<double>;

/// Factorises with one of Eigen's direct solvers, whose `analyzePattern` has been called. Eigen
/// only sets a flag when that fails; this throws SolveFailed.
template <class Solver>
requires requires(Solver solver, const SparseMatrix& matrix) { solver.factorize(matrix); }
void factorize(Solver& solver, const SparseMatrix& matrix) {
  solver.factorize(matrix);
  if (solver.info() != Eigen::Success) {
    throw SolveFailed(
        "the matrix cannot be factorised: it is singular, or not of the solver's kind");
  }
}

}  // namespace mlsgd
