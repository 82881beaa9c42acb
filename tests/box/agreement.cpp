#include "reference.hpp"
#include "support/catch.hpp"

namespace box_test {
namespace {

constexpr ml::SolverOptions tight{.tolerance = 1e-6};

template <int Dim>
void check_random_cases(unsigned count, Index most_cells) {
  for (unsigned seed = 0; seed < count; ++seed) {
    const Case<Dim> problem = random_case<Dim>(seed, most_cells);
    const Reference<Dim> reference(problem);
    const Vector z = waves(problem.box, 0, 4, seed + 1000);
    std::vector<Vector> ys(ml::detail::simd::width, waves(problem.box, 0, 0.5, seed + 2000));
    const std::size_t lane = seed % ys.size();
    ys[lane] = waves(problem.box, 0, 1.5, seed);
    const Answer expected = reference.solve(ys[lane], z);
    CAPTURE(Dim, seed);

    auto single = problem.factory(tight).make({});
    CHECK(distance(answer_of(single, ys[lane], z), expected) < 2e-5);
    CHECK(single.iterations() <= 16);
    auto wide = problem.factory(tight).make({.lanes = ml::detail::simd::width});
    CHECK(distance(answers_of(wide, ys, z)[lane], expected) < 2e-5);
    CHECK(distance(answer_of(wide, ys[lane], z), expected) < 2e-5);
    auto other = problem
                     .factory(seed % 2 == 0 ? ml::SolverOptions{1e-6, {}, ml::Smoother::jacobi}
                                            : ml::SolverOptions{1e-8, ml::Criterion::residual})
                     .make({});
    CHECK(distance(answers_of(other, {ys[lane]}, z)[0], expected) < 2e-5);
  }
}

}  // namespace

TEST_CASE("every layout agrees with plain finite elements in double, in 2D") {
  check_random_cases<2>(40, 56);
}

#ifndef MLSGD_TEST_ONLY_2D
TEST_CASE("every layout agrees with plain finite elements in double, in 1D and 3D") {
  check_random_cases<1>(16, 900);
  check_random_cases<3>(30, 13);
}
#endif

}  // namespace box_test
