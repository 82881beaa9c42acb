// Must not compile: each of five types misses one requirement, and gets one message that names it.

#include <mlsgd/controls/euclidean.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/optimize/optimizer.hpp>

namespace ml = mlsgd;

struct Coin {
  using Input = double;
  static void draw(const ml::Noise& noise, double& y) { y = noise.normal(0); }
};
struct CoinWithoutDraw {
  using Input = double;
};
struct SolverWithoutGradient {
  static double solve(double y, ml::In z) { return y * z[0]; }
};
struct Solver : SolverWithoutGradient {
  static void gradient(ml::Out g) { g.setOnes(); }
};

struct SolverWithFixedState : Solver {
  static void state(ml::Out u) { u.setOnes(); }
};

template <class Sampler, class TheSolver>
auto estimator_of() {
  return ml::Multilevel(ml::Problem(
      ml::Euclidean(1), [](int) { return Sampler{}; }, [](int) { return TheSolver{}; }));
}

int main() {
  auto without_draw = estimator_of<CoinWithoutDraw, Solver>();
  auto without_gradient = estimator_of<Coin, SolverWithoutGradient>();
  auto with_fixed_state = estimator_of<Coin, SolverWithFixedState>();
  auto estimator = estimator_of<Coin, Solver>();
  int no_estimator = 0;
  ml::Optimizer(estimator, ml::Fixed({1}), 0.5).run({});
  ml::Optimizer(no_estimator, ml::Fixed({1}), [](const ml::Step&, ml::In) { return 1.0; }).run({});
}

// Expected: a Sampler needs `draw
// Expected: a PDESolver needs `void gradient
// Expected: a StepRule needs
// Expected: a GradientEstimator needs
// Expected: a PDESolver shows its state
