#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/form/weak_form.hpp>

#include "meshes/shapes.hpp"
#include "own_pde/sheet.hpp"
#include "support/levels_below.hpp"

namespace own_levels_test {
namespace {

using namespace mlsgd;

template <class M>
AnyEstimator fin_on(const M& mesh) {
  const Distributed heating(mesh, {.lower = 0.0});
  const auto conduction = [](auto at, auto u, auto v, auto z) {
    return exp(at.y) * (1 + u * u) * dot(grad(u), grad(v)) - z * v;
  };
  const auto pde = weak_form(heating, conduction)
                       .term(form::on("top"), [](auto, auto u, auto v, auto) { return 2 * u * v; })
                       .fix("left", 0.0)
                       .loss([](auto at, auto u) { return square(u - at.x[0]) / 2; });
  return Multilevel(
      Problem(heating, matern(mesh, {.variance = 0.5, .length = 0.4}), pde, {.cost = 1e-3}));
}

/// With the levels, a run must be nearer to the optimum than the mesh alone gets, by the same J.
void check_gain(AnyEstimator estimator, double work) {
  const RunOptions run{.budget = {.work = work}, .refinements = 0};
  const Result with = minimize(estimator, run);
  struct Wrapped {
    AnyEstimator inner;
    Estimate estimate(const Iterate& x, const Batch& batch) { return inner.estimate(x, batch); }
    [[nodiscard]] const AnyControls& controls() const { return inner.controls(); }
  } alone{estimator};
  const Result without = minimize(alone, run);
  CHECK((!with.coarser_levels.empty() && without.coarser_levels.empty()));
  CHECK(with.warnings.empty());
  CHECK(with.control.values.size() == without.control.values.size());
  CHECK(std::abs(with.objective.value - without.objective.value) <
        without.objective.gap +
            4 * std::hypot(with.objective.standard_error, without.objective.standard_error));
  CHECK(with.objective.standard_error < without.objective.standard_error);
}

}  // namespace

TEST_CASE("a solver of one's own gets levels from its matrix", "[long]") {
  const AnyEstimator estimator = Multilevel(sheet::problem(48));
  check_levels_below(estimator, 0.05);
  check_gain(estimator, 2e6);
}

TEST_CASE("a nonlinear form gets coarser boxes and meshes", "[long]") {
  const AnyEstimator estimator =
      GENERATE(fin_on(Box<2>({.cells = {50, 45}})), fin_on(shapes::rough_cube<2>(48)));
  check_levels_below(estimator, 0.1);
  check_gain(estimator, 4e6);
}

}  // namespace own_levels_test
