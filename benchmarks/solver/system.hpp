#pragma once

#include <Eigen/SparseCore>
#include <array>
#include <functional>
#include <memory>
#include <mlsgd/core/types.hpp>
#include <string>
#include <vector>

namespace bench {

using mlsgd::Index;
using mlsgd::Vector;

/// Samples of -div(exp(y) ∇u) = f on the unit square or cube, with u = 0 on the boundary. Every
/// solver gets these same numbers. Nodes are numbered along x first, the boundary's included.
struct Systems {
  /// For each axis, the weight of the edge that leads up from each node.
  using Weights = std::array<std::vector<float>, 3>;

  int dim = 2;
  Index cells = 0;
  std::vector<Weights> samples;
  std::array<std::vector<float>, 2> loads;  ///< Stand-ins for the state's and the adjoint's.

  [[nodiscard]] Index stride(int axis) const {
    return axis == 0 ? 1 : (cells + 1) * stride(axis - 1);
  }
  [[nodiscard]] Index nodes() const { return stride(dim); }
  [[nodiscard]] Index unknowns() const {
    return (cells - 1) * (cells - 1) * (dim == 3 ? cells - 1 : 1);
  }

  /// The nodes of the unknowns, in order.
  [[nodiscard]] std::vector<Index> inner_nodes() const {
    std::vector<Index> inner;
    for (Index node = 0; node < nodes(); ++node) {
      bool inside = true;
      for (int axis = 0; axis < dim; ++axis) {
        inside = inside && node / stride(axis) % (cells + 1) % cells != 0;
      }
      if (inside) inner.push_back(node);
    }
    return inner;
  }

  [[nodiscard]] Vector load(int which) const {
    Vector b(unknowns());
    Index i = 0;
    for (const Index node : inner_nodes()) b[i++] = loads[which][node];
    return b;
  }

  /// Both triangles, on the unknowns.
  [[nodiscard]] Eigen::SparseMatrix<double> matrix(Index sample) const {
    const std::vector<Index> inner = inner_nodes();
    std::vector<int> number(nodes(), -1);
    for (int i = 0; i < std::ssize(inner); ++i) number[inner[i]] = i;
    Eigen::SparseMatrix<double> a(unknowns(), unknowns());
    a.reserve(Eigen::VectorXi::Constant(unknowns(), 2 * dim + 1));
    for (const Index node : inner) {
      double diagonal = 0;
      for (int axis = 0; axis < dim; ++axis) {
        for (const Index other : {node - stride(axis), node + stride(axis)}) {
          const double weight = samples[sample][axis][std::min(node, other)];
          diagonal += weight;
          if (number[other] >= 0) a.insert(number[other], number[node]) = -weight;
        }
      }
      a.insert(number[node], number[node]) = diagonal;
    }
    a.makeCompressed();
    return a;
  }
};

/// A solver in the race. Its constructor is not timed: it lays the samples out as the solver likes
/// them, and does all that does not depend on their values.
class Contender {
 public:
  virtual ~Contender() = default;

  /// How many samples `set_up` takes at once.
  [[nodiscard]] virtual int lanes() const { return 1; }
  virtual void set_up(Index first_sample) = 0;
  virtual void solve(int load, double tolerance) = 0;
  /// Of the last solve, on the unknowns.
  [[nodiscard]] virtual Vector solution(int lane) const = 0;
  [[nodiscard]] virtual int iterations() const { return 0; }
};

struct Entry {
  std::string name;
  std::function<std::unique_ptr<Contender>(const Systems&)> make;
  bool direct = false;
  /// In 2D and 3D, the most cells across at which it finishes in reasonable time.
  std::array<Index, 2> largest = {1 << 20, 1 << 20};
};

template <std::derived_from<Contender> C>
std::unique_ptr<Contender> make(const Systems& systems) {
  return std::make_unique<C>(systems);
}

/// The solvers that this build has found.
std::vector<Entry> peers();

}  // namespace bench
