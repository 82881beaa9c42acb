#include <mlsgd/io/nodal_function.hpp>
#include <random>

#include "support/catch.hpp"

namespace ml = mlsgd;

namespace {

/// The same simplices, but a type that takes the path of unstructured meshes.
template <int Dim>
struct Disguised : ml::Box<Dim> {
  using ml::Box<Dim>::Box;
};

template <class M>
void check_nodal_function() {
  constexpr int dim = M::dimension;
  const M mesh({.lower = -1.0, .upper = 0.7, .cells = 3});
  std::mt19937_64 random(dim);
  const auto uniform = [&] { return std::ldexp(static_cast<double>(random() >> 11), -53); };
  ml::Vector values(mesh.nodes(1));
  for (double& value : values) value = random() % 2 == 0 ? 0 : uniform();
  const ml::Function<dim> function = ml::nodal_function(mesh, 1, values);

  for (ml::Index node = 0; node < mesh.nodes(1); node += dim) {
    CHECK(function(mesh.point(1, node)) == values[node]);
  }
  for (int trial = 0; trial < 30; ++trial) {
    ml::Point<dim> x{};
    double expected = 0;
    double left = 1;
    const auto nodes = mesh.simplex(1, static_cast<ml::Index>(random() % mesh.simplices(1)));
    for (int i = 0; i <= dim; ++i) {
      const double weight = i == dim ? left : left * uniform();
      left -= weight;
      expected += weight * values[nodes[i]];
      for (int axis = 0; axis < dim; ++axis) x[axis] += weight * mesh.point(1, nodes[i])[axis];
    }
    CHECK(function(x) == Approx(expected).margin(1e-12));
  }
  ml::Point<dim> just_outside{};
  just_outside.fill(-1 - 1e-13);
  CHECK(function(just_outside) == values[0]);
}

}  // namespace

TEST_CASE("nodal data are exact at the nodes and linear on each simplex") {
  check_nodal_function<ml::Box<1>>();
  check_nodal_function<ml::Box<2>>();
  check_nodal_function<ml::Box<3>>();
  check_nodal_function<Disguised<2>>();
  check_nodal_function<Disguised<3>>();
}
