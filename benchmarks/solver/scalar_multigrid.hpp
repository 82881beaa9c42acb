#pragma once

#include <utility>

#include "system.hpp"

namespace bench {

/// The paper's solver: conjugate gradients in double, with a V(1,1) cycle of damped Jacobi and P1
/// interpolation, as plain matrix-free loops that the compiler may vectorise. It needs a power of
/// two for its cells.
template <int Dim>
class ScalarMultigrid final : public Contender {
 public:
  explicit ScalarMultigrid(const Systems& systems)
      : systems_(systems), x_(Vector::Zero(systems.nodes())), p_(x_), q_(x_) {
    for (Index cells = systems.cells; cells >= 2; cells /= 2) grids_.emplace_back(cells);
    for (const int which : {0, 1}) {
      loads_[which] = x_;
      grids_[0].for_inner([&](Index i) { loads_[which][i] = systems.loads[which][i]; });
    }
  }

  void set_up(Index sample) override {
    for (int axis = 0; axis < Dim; ++axis) {
      const std::vector<float>& given = systems_.samples[sample][axis];
      std::copy(given.begin(), given.end(), grids_[0].weights[axis].begin());
    }
    for (std::size_t level = 0; level < grids_.size(); ++level) {
      Grid& grid = grids_[level];
      if (level > 0) coarsen(grids_[level - 1], grid);
      const double damping = grid.cells == 2 ? 1 : 2.0 * Dim / (2 * Dim + 1);
      grid.for_inner([&](Index i) {
        double diagonal = 0;
        for (int a = 0; a < Dim; ++a)
          diagonal += grid.weights[a][i] + grid.weights[a][i - grid.stride[a]];
        grid.step[i] = damping / diagonal;
      });
    }
  }

  void solve(int load, double tolerance) override {
    Grid& top = grids_[0];
    Vector& r = top.b;
    r = loads_[load];
    x_.setZero();
    const double goal = tolerance * tolerance * r.squaredNorm();
    double before = HUGE_VAL;
    for (iterations_ = 0; r.squaredNorm() > goal; ++iterations_) {
      cycle(0);
      const double now = r.dot(top.u);
      p_ = top.u + now / std::exchange(before, now) * p_;
      top.for_inner([&](Index i) { q_[i] = top.apply(p_.data(), i); });
      const double length = now / p_.dot(q_);
      x_ += length * p_;
      r -= length * q_;
    }
  }

  [[nodiscard]] Vector solution(int) const override { return x_(systems_.inner_nodes()); }
  [[nodiscard]] int iterations() const override { return iterations_; }

 private:
  struct Grid {
    explicit Grid(Index across) : cells(across), stride{1, cells + 1, (cells + 1) * (cells + 1)} {
      step = b = u = r = Vector::Zero(stride[Dim - 1] * (cells + 1));
      weights.fill(step);
    }

    template <class Body>
    void for_inner(const Body& body) const {
      for (Index z = Dim == 3 ? 1 : 0; z < (Dim == 3 ? cells : 1); ++z) {
        for (Index y = 1; y < cells; ++y) {
          const Index row = z * stride[2] + y * stride[1];
          for (Index x = 1; x < cells; ++x) body(row + x);
        }
      }
    }

    /// Calls `body(node here, the same node on the finer grid)`, from `first` along each axis.
    template <class Body>
    void for_shared(const Grid& fine, std::array<Index, 3> first, const Body& body) const {
      for (Index z = Dim == 3 ? first[2] : 0; z < (Dim == 3 ? cells : 1); ++z) {
        for (Index y = first[1]; y < cells; ++y) {
          for (Index x = first[0]; x < cells; ++x) {
            body(z * stride[2] + y * stride[1] + x,
                 2 * (z * fine.stride[2] + y * fine.stride[1] + x));
          }
        }
      }
    }

    [[nodiscard]] Index diagonal(int axes) const {
      return (axes & 1) + (axes >> 1 & 1) * stride[1] + (axes >> 2) * stride[2];
    }

    [[nodiscard]] double apply(const double* v, Index i) const {
      double sum = 0;
#pragma GCC unroll 3
      for (int a = 0; a < Dim; ++a) {
        sum += weights[a][i] * (v[i] - v[i + stride[a]]) +
               weights[a][i - stride[a]] * (v[i] - v[i - stride[a]]);
      }
      return sum;
    }

    Index cells;
    std::array<Index, 3> stride;
    std::array<Vector, Dim> weights;
    Vector step, b, u, r;
  };

  /// The Galerkin product: each coarse edge has a quarter of the fine edges that it slopes along.
  static void coarsen(const Grid& fine, Grid& coarse) {
    for (int axis = 0; axis < Dim; ++axis) {
      std::array<Index, 3> first = {1, 1, 1};
      first[axis] = 0;
      coarse.for_shared(fine, first, [&](Index i, Index j) {
        double sum = 0;
#pragma GCC unroll 8
        for (int axes = 0; axes < 1 << Dim; ++axes) {
          if ((axes >> axis & 1) != 0) continue;
          sum += fine.weights[axis][j - fine.diagonal(axes)] +
                 fine.weights[axis][j + fine.stride[axis] + fine.diagonal(axes)];
        }
        coarse.weights[axis][i] = sum / 4;
      });
    }
  }

  void cycle(std::size_t level) {
    Grid& grid = grids_[level];
    grid.u = grid.step.cwiseProduct(grid.b);
    if (level + 1 == grids_.size()) return;
    Grid& coarse = grids_[level + 1];
    const auto find_residual = [&] {
      grid.for_inner([&](Index i) { grid.r[i] = grid.b[i] - grid.apply(grid.u.data(), i); });
    };
    find_residual();
    coarse.for_shared(grid, {1, 1, 1}, [&](Index i, Index j) {
      double sum = 0;
#pragma GCC unroll 8
      for (int axes = 0; axes < 1 << Dim; ++axes) {
        sum += grid.r[j + grid.diagonal(axes)] + grid.r[j - grid.diagonal(axes)];
      }
      coarse.b[i] = sum / 2;
    });
    cycle(level + 1);
    coarse.for_shared(grid, {0, 0, 0}, [&](Index i, Index j) {
#pragma GCC unroll 8
      for (int axes = 0; axes < 1 << Dim; ++axes) {
        grid.u[j + grid.diagonal(axes)] += (coarse.u[i] + coarse.u[i + coarse.diagonal(axes)]) / 2;
      }
    });
    find_residual();
    grid.u += grid.step.cwiseProduct(grid.r);
  }

  const Systems& systems_;
  std::vector<Grid> grids_;
  std::array<Vector, 2> loads_;
  Vector x_, p_, q_;
  int iterations_ = 0;
};

}  // namespace bench
