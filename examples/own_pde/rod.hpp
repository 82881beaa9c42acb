#pragma once

// The smallest PDE of one's own: -u'' + exp(y) u = z on (0, 1), zero at both ends, for one normal
// number y and one control value z. The loss is ½ ∫ (u - 1)².

#include <Eigen/Cholesky>
#include <mlsgd/mlsgd.hpp>

namespace rod {
namespace ml = mlsgd;

struct Solver {
  int cells;
  double slope = 0;

  double solve(double y, ml::In z) {
    const double h = 1.0 / cells;
    Eigen::MatrixXd a = (2 + h * h * std::exp(y)) * Eigen::MatrixXd::Identity(cells - 1, cells - 1);
    a.diagonal(-1).fill(-1);  // llt reads the lower triangle.
    const ml::Vector response = a.llt().solve(ml::Vector::Constant(cells - 1, h * h));
    const ml::Vector misfit = z[0] * response.array() - 1;
    slope = h * misfit.dot(response);
    return h * (misfit.squaredNorm() + 1) / 2;  // Each end node has the misfit 1 and half a cell.
  }

  void gradient(ml::Out g) const { g[0] = slope; }
};

inline auto problem() {
  return ml::Problem(ml::Euclidean(1), ml::standard_normal(),
                     [](int level) { return Solver{4 << level}; }, {.cost = 1e-6});
}

}  // namespace rod
