#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/estimate/concepts.hpp>

#include "reference.hpp"
#include "support/catch.hpp"

namespace box_test {
namespace {

using std::numbers::pi;

static_assert(ml::PlacedFactory<ml::detail::SteadyDiffusion<2>> &&
              ml::OffersPreconditioner<ml::detail::SteadyDiffusion<2>>);
static_assert(ml::PDESolver<ml::DiffusionSolver, Vector> && ml::LaneSolver<ml::DiffusionSolver> &&
              ml::HasState<ml::DiffusionSolver>);

/// u = 1 + Π sin(x_a + a + 1) for y = Σ x_a / 2, with its flux given on the right and its value
/// elsewhere. With u as the target, the loss is half the squared L² error.
template <int Dim>
double order_of_convergence(const ml::PerAxis<Index, Dim>& cells) {
  const auto product = [](const ml::Point<Dim>& x, int derived) {
    double value = 1;
    for (int a = 0; a < Dim; ++a) value *= std::sin(x[a] + a + 1 + (a == derived ? pi / 2 : 0));
    return value;
  };
  const auto field = [](const ml::Point<Dim>& x) { return std::reduce(x.begin(), x.end()) / 2; };
  const auto exact = [=](const ml::Point<Dim>& x) { return 1 + product(x, -1); };
  const auto source = [=](const ml::Point<Dim>& x) {
    double sum = Dim * product(x, -1);
    for (int a = 0; a < Dim; ++a) sum -= product(x, a) / 2;
    return std::exp(field(x)) * sum + (1 + x[0]) * exact(x);
  };
  const auto flux = [=](const ml::Point<Dim>& x) { return std::exp(field(x)) * product(x, 0); };
  const ml::Box<Dim> box({.upper = 1.5, .cells = cells});
  const auto factory = ml::lognormal_diffusion(
      ml::Distributed(box), {.target = exact,
                             .reaction = [](const ml::Point<Dim>& x) { return 1 + x[0]; },
                             .boundary = {{"default", {ml::Condition::value, exact}},
                                          {"right", {ml::Condition::flux, flux}}}});
  const auto error = [&](int level) {
    return std::sqrt(2 * factory.make({.level = level})
                             .solve(ml::nodal_values(box, level, ml::Function<Dim>(field)),
                                    ml::nodal_values(box, level, ml::Function<Dim>(source))));
  };
  return std::log2(error(1) / error(2));
}

double sines(const ml::Point<2>& x) { return std::sin(2 * pi * x[0]) * std::sin(2 * pi * x[1]); }

/// The loss is quadratic in z, so a central difference is its derivative.
void check_derivative(const Case<2>& problem, const Vector& weights) {
  auto solver = problem.factory({.tolerance = 1e-6}).make({});
  const Vector y = waves(problem.box, 0, 1.5, 1);
  const Vector z = waves(problem.box, 0, 1, 2).head(weights.size());
  const Vector v = waves(problem.box, 0, 100, 3).head(weights.size());
  const Answer here = answer_of(solver, y, z);
  const double slope = here.gradient.dot(weights.cwiseProduct(v));
  const auto remainder = [&](double t) {
    return solver.solve(y, z + t * v) - here.loss - t * slope;
  };
  CHECK((solver.solve(y, z + v) - solver.solve(y, z - v)) / 2 == Approx(slope).epsilon(1e-4));
  CHECK(std::log2(remainder(2) / remainder(1)) == Approx(2).margin(0.01));
}

}  // namespace

TEST_CASE("the state converges at second order in L²") {
  CHECK(order_of_convergence<1>(17) == Approx(2).margin(0.05));
  CHECK(order_of_convergence<2>({13, 9}) == Approx(2).margin(0.05));
  CHECK(order_of_convergence<3>({5, 4, 6}) == Approx(2).margin(0.1));
}

TEST_CASE("the gradient passes a Taylor test for each kind of control") {
  Case<2> problem{ml::Box<2>({.cells = {37, 24}}),
                  {.target = sines,
                   .weight = [](const ml::Point<2>& x) { return x[0] > 0.3 ? x[1] : 0; },
                   .source = 3.0,
                   .boundary = {{"top", {ml::Condition::flux, 1.0}}}}};
  for (const ml::detail::ControlAction<2>& action : std::vector<ml::detail::ControlAction<2>>{
           ml::detail::InRegion<2>{},
           ml::detail::InRegion<2>{[](const ml::Point<2>& x) { return x[1] < 0.6; }},
           ml::detail::OnBoundary{{"left", "bottom"}, ml::Condition::value},
           ml::detail::OnBoundary{{"right", "top"}, ml::Condition::flux}}) {
    problem.action = action;
    const auto* inside = std::get_if<ml::detail::InRegion<2>>(&action);
    Vector weights = Reference<2>(problem).weights;
    if (inside != nullptr) {
      const ml::Distributed controls(problem.box, {.region = inside->region});
      std::copy(controls.weights(0).begin(), controls.weights(0).end(), weights.begin());
    }
    check_derivative(problem, weights);
  }
  problem.action = ml::detail::AtWells<2>{{{0.3, 0.4}, {0.9, 0.95}, {0.5, 0.1}}, 0.1};
  check_derivative(problem, Vector::Ones(3));
}

TEST_CASE("wells act like the same Gaussians as a source") {
  const auto check = []<int Dim>(const ml::Box<Dim>& box, double margin) {
    ml::detail::AtWells<Dim> wells{{{}, {}, {}}, 0.2};
    wells.centres[0].fill(0.4);
    wells.centres[1].fill(0.9);
    wells.centres[2].fill(50);
    const Vector rates{{20, -10, 5}};
    const auto source = [&](const ml::Point<Dim>& x) {
      double sum = 0;
      for (int well = 0; well < 3; ++well) {
        double square = 0;
        for (int a = 0; a < Dim; ++a) square += std::pow(x[a] - wells.centres[well][a], 2);
        sum += rates[well] * std::exp(-square / (2 * 0.2 * 0.2));
      }
      return sum;
    };
    const Vector y = waves(box, 0, 1, 5);
    const Case<Dim> plain{box, {.source = source}};
    const Answer expected = Reference<Dim>(plain).solve(y, Vector::Zero(y.size()));
    auto solver = Case<Dim>{box, {}, wells}.factory().make({.lanes = ml::detail::simd::width});
    const Answer found = answers_of(solver, std::vector(ml::detail::simd::width, y), rates).back();
    CHECK(distance(found.state, expected.state) < margin);
    // The loss is homogeneous of degree 2 in the rates.
    CHECK(found.gradient.dot(rates) == Approx(2 * found.loss).epsilon(2e-3));
  };
  check(ml::Box<1>({.cells = 500}), 1e-4);
  check(ml::Box<2>({.cells = {48, 41}}), 2e-3);
  check(ml::Box<3>({.cells = 12}), 3e-2);
}

TEST_CASE("a well that is far narrower than a cell keeps its rate") {
  const ml::Box<2> box({.cells = 8});
  const Case<2> problem{box,
                        {.reaction = 1.0, .boundary = {{"default", {ml::Condition::flux}}}},
                        ml::detail::AtWells<2>{{{0.33, 0.57}}, 1e-3}};
  auto solver = problem.factory().make({});
  const Vector u = answer_of(solver, Vector::Zero(81), Vector::Ones(1)).state;
  CHECK(ml::Distributed(box).dot(0, u, Vector::Ones(81)) == Approx(2 * pi * 1e-6).epsilon(1e-4));
}

// The figures are those of multiphenicsx's tutorial 06, case 4a, with P2 elements on 32 × 32 cells.
TEST_CASE("a Dirichlet control reaches the published optimum") {
  constexpr double cost = 1e-5;
  const Case<2> problem{ml::Box<2>({.cells = 64}),
                        {.target = 1.0,
                         .source = [](const ml::Point<2>& x) { return 10 * sines(x); },
                         .boundary = {{"default", {ml::Condition::flux}}, {"right", {}}}},
                        ml::detail::OnBoundary{{"left"}, ml::Condition::value}};
  auto solver = problem.factory().make({});
  const Vector weights = Reference<2>(problem).weights;
  const Vector zero = Vector::Zero(weights.size());
  const auto dot = [&](const Vector& a, const Vector& b) { return a.dot(weights.cwiseProduct(b)); };
  const Answer start = answer_of(solver, zero, zero);
  CHECK(start.loss == Approx(0.5038977).epsilon(1e-4));

  Vector z = zero;
  Vector residual = -start.gradient;
  Vector direction = residual;
  for (int step = 0; step < 8; ++step) {
    const double size = std::sqrt(dot(direction, direction));
    const Vector curved =
        size * (answer_of(solver, zero, direction / size).gradient - start.gradient) +
        cost * direction;
    const double before = dot(residual, residual);
    const double length = before / dot(direction, curved);
    z += length * direction;
    residual -= length * curved;
    direction = residual + dot(residual, residual) / before * direction;
  }
  CHECK(solver.solve(zero, z) + cost / 2 * dot(z, z) == Approx(0.1281224).epsilon(2e-4));
}

TEST_CASE("a smooth target, and a step along the grid, are integrated to more than second order") {
  const auto step = [](const ml::Point<2>& x) { return x[0] < 0.5 ? 3.0 : 1.0; };
  for (const Index cells : {64, 400}) {
    const ml::Box<2> box({.cells = cells});
    const Vector zero = Vector::Zero(box.nodes(0));
    const auto loss = [&](const ml::Function<2>& target) {
      return Case<2>{box, {.target = target}}.factory().make({}).solve(zero, zero);
    };
    CHECK(loss(sines) == Approx(0.125).epsilon(2e-6));
    CHECK(loss(step) == Approx(2.5).epsilon(2e-6));
  }
}

TEST_CASE("the default tolerance resolves a misfit that is tiny beside the state") {
  const Case<2> problem{ml::Box<2>({.cells = 96}), {.target = sines}};
  const Vector y = waves(problem.box, 0, 1e-8, 1);
  const Vector z = 8 * pi * pi * ml::nodal_values(problem.box, 0, ml::Function<2>(sines));
  const Answer expected = Reference<2>(problem).solve(y, z);
  REQUIRE(expected.loss < 1e-5);
  auto solver = problem.factory().make({});
  CHECK(distance(answer_of(solver, y, z), expected) < 2e-3);
}

TEST_CASE("the gradient's bias from float and the default tolerance is far below its noise") {
  constexpr int samples = 16;
  const Case<2> problem{ml::Box<2>({.cells = 64}), {.target = sines}};
  const Reference<2> reference(problem);
  const Vector z = 60 * ml::nodal_values(problem.box, 0, ml::Function<2>(sines));
  auto usual = problem.factory().make({});
  auto converged = problem.factory({.tolerance = 1e-8}).make({});
  Eigen::MatrixXd exact(z.size(), samples);
  Vector usual_sum = Vector::Zero(z.size());
  Vector converged_sum = usual_sum;
  for (int i = 0; i < samples; ++i) {
    const Vector y = waves(problem.box, 0, 1.5, i);
    exact.col(i) = reference.solve(y, z).gradient;
    usual_sum += answer_of(usual, y, z).gradient;
    converged_sum += answer_of(converged, y, z).gradient;
  }
  const Vector mean = exact.rowwise().mean();
  const double deviation = (exact.colwise() - mean).norm() / std::sqrt(samples - 1);
  // The sampling errors of a million samples, and of 10¹².
  CHECK((usual_sum / samples - mean).norm() < 1e-3 * deviation);
  CHECK((converged_sum / samples - mean).norm() < 1e-6 * deviation);
}

TEST_CASE("results scale with the units of length, state and coefficient") {
  const auto answer = [](double length, double state, double mean, int lanes) {
    const double rate = std::exp(mean) / (length * length);
    const auto target = [=](const ml::Point<2>& x) {
      return state * sines({x[0] / length, x[1] / length});
    };
    const Case<2> problem{ml::Box<2>({.upper = length, .cells = 24}),
                          {.target = target,
                           .weight = 1 / (length * length),
                           .source = state * rate,
                           .reaction = 3 * rate,
                           .boundary = {{"left", {ml::Condition::value, 0.1 * state}},
                                        {"top", {ml::Condition::flux, state * rate * length}}}}};
    const ml::Box<2> unit({.cells = 24});
    auto solver = problem.factory({.tolerance = 1e-6}).make({.lanes = lanes});
    const Vector y = waves(unit, 0, 1, 1).array() + mean;
    Answer found =
        answers_of(solver, std::vector(lanes, y), waves(unit, 0, 900, 2) * state * rate)[0];
    return Answer{found.loss / (state * state), found.state / state,
                  found.gradient * (std::exp(mean) / state)};
  };
  for (const int lanes : {1, ml::detail::simd::width}) {
    const Answer expected = answer(1, 1, 0, lanes);
    CHECK(distance(answer(1e3, 1e-6, -25, lanes), expected) < 2e-5);
    CHECK(distance(answer(1e-9, 1e60, 120, lanes), expected) < 1e-4);
    CHECK(distance(answer(1e12, 1e-60, -120, lanes), expected) < 1e-4);
  }
}

}  // namespace box_test
