#pragma once

#include <Eigen/SparseCholesky>
#include <mlsgd/linalg/eigen_sparse.hpp>
#include <vector>

namespace mlsgd {

struct SparseMultigridOptions {
  double tolerance = 1e-9;  ///< Of the residual's norm, relative to the right-hand side's.
  int max_iterations = 500;
};

/// Conjugate gradients for any symmetric positive definite sparse matrix, preconditioned by a
/// V-cycle with Galerkin coarse matrices, Gauss–Seidel smoothing and a direct coarsest solve.
class SparseMultigrid {
 public:
  /// `prolongations` lead from the coarsest level up, as P1Space gives them.
  explicit SparseMultigrid(std::vector<SparseMatrix> prolongations,
                           const SparseMultigridOptions& options = {})
      : prolongations_(std::move(prolongations)),
        matrices_(prolongations_.size() + 1),
        options_(options) {
    detail::require(options.tolerance > 0 && options.max_iterations > 0,
                    "multigrid: the tolerance and the iterations must be positive");
  }

  /// Both triangles of the matrix must be stored.
  void compute(SparseMatrix matrix) {
    matrices_.back().swap(matrix);
    for (std::size_t level = prolongations_.size(); level > 0; --level) {
      const SparseMatrix& up = prolongations_[level - 1];
      const SparseMatrix& fine = matrices_[level];
      detail::require(fine.rows() == up.rows() && fine.cols() == up.rows(),
                      "multigrid: a matrix of {} by {} does not fit a prolongation of {} rows",
                      fine.rows(), fine.cols(), up.rows());
      SparseMatrix& coarse = matrices_[level - 1] =
          SparseMatrix(up.transpose()) * SparseMatrix(fine * up);
      // A fixed unknown takes no part in the prolongation.
      coarse.reserve(Eigen::VectorXi::Ones(coarse.cols()));
      for (Index i = 0; i < coarse.cols(); ++i) {
        if (coarse.col(i).nonZeros() == 0) coarse.insert(i, i) = 1;
      }
      coarse.makeCompressed();
    }
    coarsest_.analyzePattern(matrices_.front());
    factorize(coarsest_, matrices_.front());
  }

  /// Throws SolveFailed unless the tolerance is met.
  Vector solve(const Vector& b) {
    const SparseMatrix& a = matrices_.back();
    detail::require(b.size() == a.rows(),
                    "multigrid: the matrix has {} rows, the right-hand side {}", a.rows(),
                    b.size());
    const double goal = options_.tolerance * b.norm();
    Vector x = Vector::Zero(b.size());
    Vector direction = x;
    Vector residual = b;
    double previous = 1;
    for (iterations_ = 0; !(residual.norm() <= goal && std::isfinite(goal)); ++iterations_) {
      const Vector smoothed = cycle(prolongations_.size(), residual);
      const double product = smoothed.dot(residual);
      direction = smoothed + product / previous * direction;
      previous = product;
      const Vector image = a * direction;
      const double curvature = direction.dot(image);
      detail::require<SolveFailed>(
          curvature > 0 && product > 0,
          "multigrid: the matrix is not positive definite, or a value is not finite");
      detail::require<SolveFailed>(
          iterations_ < options_.max_iterations,
          "multigrid: the relative residual is still {:.1e} after {} iterations",
          residual.norm() / b.norm(), iterations_);
      x += product / curvature * direction;
      residual -= product / curvature * image;
    }
    return x;
  }

  /// Of the last solve.
  [[nodiscard]] int iterations() const { return iterations_; }

 private:
  [[nodiscard]] Vector cycle(std::size_t level, const Vector& b) const {
    if (level == 0) return coarsest_.solve(b);
    const SparseMatrix& a = matrices_[level];
    const SparseMatrix& up = prolongations_[level - 1];
    Vector x = Vector::Zero(b.size());
    for (Index i = 0; i < b.size(); ++i) relax(a, b, i, x);
    x += up * cycle(level - 1, up.transpose() * Vector(b - a * x));
    for (Index i = b.size() - 1; i >= 0; --i) relax(a, b, i, x);
    return x;
  }

  /// Column i is also row i.
  static void relax(const SparseMatrix& a, const Vector& b, Index i, Vector& x) {
    double rest = b[i];
    double diagonal = 0;
    for (SparseMatrix::InnerIterator it(a, i); it; ++it) {
      rest -= it.value() * x[it.row()];
      if (it.row() == i) diagonal = it.value();
    }
    x[i] += rest / diagonal;
  }

  std::vector<SparseMatrix> prolongations_;
  std::vector<SparseMatrix> matrices_;
  Eigen::SimplicialLDLT<SparseMatrix> coarsest_;
  SparseMultigridOptions options_;
  int iterations_ = 0;
};

}  // namespace mlsgd
