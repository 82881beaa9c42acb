#pragma once

#include <cmath>
#include <mlsgd/core/types.hpp>
#include <vector>

namespace mlsgd::detail {

/// A few numbers, one for each column of a curvature model.
using Coordinates = std::vector<double>;
/// The lower triangle of a symmetric matrix, row by row.
using Triangle = std::vector<Coordinates>;

inline double inner(const Coordinates& a, const Coordinates& b) {
  double sum = 0;
  for (std::size_t i = 0; i < a.size(); ++i) sum += a[i] * b[i];
  return sum;
}

/// Solves with a small positive semi-definite matrix plus a multiple of the identity. Eigen's
/// factorisations would add seconds to the compilation of every program.
class Cholesky {
 public:
  Cholesky() = default;

  Cholesky(Triangle matrix, double shift) : rows_(std::move(matrix)) {
    // A pivot below this share of its diagonal entry is rounding.
    constexpr double resolution = 1e-14;
    for (std::size_t i = 0; i < rows_.size(); ++i) {
      Coordinates& row = rows_[i];
      const double least = shift + resolution * row[i];
      row[i] += shift;
      for (std::size_t j = 0; j <= i; ++j) {
        double rest = row[j];
        for (std::size_t k = 0; k < j; ++k) rest -= row[k] * rows_[j][k];
        row[j] = j < i ? rest / rows_[j][j] : std::sqrt(std::max(rest, least));
      }
    }
  }

  [[nodiscard]] Coordinates solve(Coordinates x) const {
    for (std::size_t i = 0; i < x.size(); ++i) {
      for (std::size_t k = 0; k < i; ++k) x[i] -= rows_[i][k] * x[k];
      x[i] /= rows_[i][i];
    }
    for (std::size_t i = x.size(); i-- > 0;) {
      x[i] /= rows_[i][i];
      for (std::size_t k = 0; k < i; ++k) x[k] -= rows_[i][k] * x[i];
    }
    return x;
  }

 private:
  Triangle rows_;
};

}  // namespace mlsgd::detail
