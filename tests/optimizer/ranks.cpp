#include "optimizer/toys.hpp"

#ifdef MLSGD_TEST_MPI
#include <mlsgd/parallel/mpi.hpp>
#endif

namespace {

/// A user's own distributed PDE, u = exp(y / 4) z, which talks on its team's communicator.
struct Shared {
  ml::Distributed<ml::Box<2>> controls;
  ml::Placement placement{};
  ml::Vector slope{};

  [[nodiscard]] Shared make(const ml::Placement& on) const { return {controls, on}; }
  static int max_ranks(int /*level*/) { return 8; }

  double solve(double y, ml::In z) {
    const ml::Range own =
        controls.partition(placement.level, placement.team.size())[placement.team.rank()];
    const std::span<const double> weights = controls.weights(placement.level);
    const double a = std::exp(y / 4);
    double loss = 0;
    slope.resize(z.size());
    for (Index i = 0; i < own.size(); ++i) {
      const double misfit = a * z[i] - controls.mesh().point(placement.level, own.begin + i)[1];
      loss += weights[own.begin + i] * misfit * misfit / 2;
      slope[i] = a * misfit;
    }
#ifdef MLSGD_TEST_MPI
    if (placement.team.size() > 1) {
      MPI_Allreduce(MPI_IN_PLACE, &loss, 1, MPI_DOUBLE, MPI_SUM,
                    ml::mpi_communicator(placement.team));
    }
#endif
    return loss;
  }
  void gradient(ml::Out g) const { g = slope; }
  void state(ml::Vector& u) const { u = slope; }
};

ml::Result solve_shared(const ml::EstimatorOptions& options, bool whole_control) {
  const ml::Distributed controls(ml::Box<2>({.cells = {3, 5}}), {.upper = 0.6});
  ml::ProblemOptions costs;
  if (whole_control) {
    costs.extra_cost = [](int /*level*/, ml::In /*z*/, ml::Out g) { return g.setZero().sum(); };
  }
  ml::AnyEstimator estimator = ml::Multilevel(
      ml::Problem(controls, ml::standard_normal(), Shared{controls}, costs), options);
  return ml::mlsgd(estimator, {.budget = {.steps = 2}, .seed = 2},
                   {.batch = {9, 3, 2}, .step = ml::ConstantStep(0.8)});
}

}  // namespace

TEST_CASE("a scalar PDE gives the same bits on any threads and ranks", "[mpi]") {
  const auto solve = [](const ml::EstimatorOptions& options) {
    ml::AnyEstimator estimator = springs({}, options, {.upper = 2.5}, ml::CVaR(0.8));
    return ml::minimize(estimator, {.budget = {.work = 4e4}, .seed = 3, .refinements = 2});
  };
  CHECK(same_bits(solve({.threads = 1}),
                  solve({.threads = world().size() > 1 ? 2 : 7, .team = world()})));
}

TEST_CASE("a user's distributed PDE takes the sub-communicator", "[mpi]") {
  const ml::Result serial = solve_shared({.threads = 1}, false);
  CHECK(same_bits(serial, solve_shared({.threads = 1, .team = world()}, false)));
  for (int size = 2; size <= world().size(); size += size < 4 ? 1 : 4) {
    for (const bool whole_control : {false, true}) {
      const ml::Result split =
          solve_shared({.threads = 1, .team = world(), .ranks_per_sample = size}, whole_control);
      CAPTURE(size, whole_control);
      CHECK(split.levels.back().ranks_per_sample == size);
      CHECK(split.control.values.isApprox(serial.control.values, 1e-9));
      CHECK(split.state.mean.isApprox(serial.state.mean, 1e-9));
      CHECK(split.objective.value == Approx(serial.objective.value).epsilon(1e-9));
    }
  }
}

TEST_CASE("an observer on one rank stops them all", "[mpi]") {
  ml::AnyEstimator estimator = springs({}, {.threads = 1, .team = world()});
  const auto until_third = [](const ml::Report& report) {
    return report.team.rank() + 1 < report.team.size() || report.record.step < 3;
  };
  const ml::Result result = ml::minimize(estimator, {.budget = {.work = 1e5}}, until_third);
  CHECK(result.stop == ml::Stop::observer);
  CHECK(result.steps == 3);
}
