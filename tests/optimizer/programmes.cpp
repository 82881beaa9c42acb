#include <mlsgd/optimize/constrained/sqp.hpp>
#include <random>

#include "optimizer/toys.hpp"

namespace {

using ml::detail::Sqp;

ml::Vector normals(std::mt19937_64& engine, Index size) {
  ml::Vector x(size);
  ml::Noise({engine()}, 0).normals(0, {x.data(), static_cast<std::size_t>(size)});
  return x;
}

Sqp::End run_to_the_end(Sqp& sqp) {
  int steps = 0;
  return sqp.improve(0, 0, [&](bool& go_on) { go_on = ++steps < 2000; });
}

}  // namespace

TEST_CASE("random programmes reach the optimum that they were built around") {
  std::mt19937_64 engine(5);
  for (int trial = 0; trial < 60; ++trial) {
    const Index size = 1 + trial % 13, rows = 1 + trial % 7 * 3;
    const double curvature = trial % 3 == 0 ? 0 : 1, unit = std::pow(10.0, trial % 9 - 4);
    // The prices make `best` and `multipliers` meet the conditions of an optimum.
    const ml::Vector best = unit * normals(engine, size).cwiseMax(0);
    const ml::Vector multipliers = normals(engine, rows).cwiseMax(0);
    ml::Vector prices = (best.array() == 0).cast<double>();
    std::vector<ml::Vector> slopes;
    for (Index r = 0; r < rows; ++r)
      prices -= multipliers[r] * slopes.emplace_back(normals(engine, size));

    const auto evaluate = [&](const ml::Vector& z) {
      const ml::Vector away = z - best;
      ml::detail::RowValues found{{prices.dot(away) + curvature * away.squaredNorm() / (2 * unit)},
                                  {prices + curvature / unit * away}};
      for (Index r = 0; r < rows; ++r) {
        found.values.push_back(slopes[r].dot(away) - (multipliers[r] > 0 ? 0 : unit));
        found.slopes.push_back(slopes[r]);
      }
      return found;
    };
    ml::detail::Programme programme{evaluate, ml::Vector::Ones(size), ml::Vector::Zero(size),
                                    ml::Vector::Constant(size, 100 * unit)};
    for (Index r = 0; r <= rows; ++r) programme.equations.push_back(r == 1 && multipliers[0] > 0);
    programme.priorities.assign(rows + 1, 1);
    programme.most_secants = programme.most_cuts = 30;
    ml::detail::Secants secants;
    Sqp sqp(programme, ml::Vector::Constant(size, trial % 2 * unit), secants);
    CAPTURE(trial);
    CHECK(run_to_the_end(sqp) == Sqp::End::converged);
    CHECK(!sqp.blocked());
    const std::vector<double> values = evaluate(sqp.control()).values;
    CHECK(*std::max_element(values.begin(), values.end()) < 1e-4 * unit);
    for (Index i = 0; i < size; ++i) CHECK((best[i] > 0 || sqp.control()[i] < 1e-4 * unit));
  }
}

TEST_CASE("the largest of many planes is minimised, though it is all kinks") {
  constexpr Index size = 12;
  std::mt19937_64 engine(6);
  const ml::Vector best = normals(engine, size);
  // The slopes sum to 0, so that no way leads down from where all planes meet.
  std::vector<ml::Vector> slopes{ml::Vector::Zero(size)};
  for (Index k = 0; k < 3 * size; ++k) {
    slopes.push_back(normals(engine, size));
    slopes[0] -= slopes.back();
  }
  const auto evaluate = [&](const ml::Vector& z) {
    const auto highest = std::max_element(slopes.begin(), slopes.end(), [&](auto& a, auto& b) {
      return a.dot(z - best) < b.dot(z - best);
    });
    return ml::detail::RowValues{{1 + highest->dot(z - best)}, {*highest}};
  };
  const ml::Vector far = ml::Vector::Constant(size, ml::unlimited);
  const ml::detail::Programme programme{
      evaluate, ml::Vector::Ones(size), -far, far, 0, {false}, {1}, 30, 50};
  ml::detail::Secants secants;
  Sqp sqp(programme, ml::Vector::Zero(size), secants);
  CHECK(run_to_the_end(sqp) == Sqp::End::converged);
  CHECK((sqp.control() - best).norm() < 1e-5);
}
