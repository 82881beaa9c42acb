#include "ordinary.hpp"

#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/io/gmsh.hpp>
#include <mlsgd/mlsgd.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>
#include <mlsgd/random/sobol.hpp>
#include <random>

namespace study {
namespace {

namespace ml = mlsgd;

/// The standard's distributions differ between libraries, and its engines do not.
class Dice {
 public:
  explicit Dice(unsigned seed) : bits_(seed) {}

  double between(double low, double high) {
    return std::lerp(low, high, static_cast<double>(bits_()) * 0x1p-32);
  }
  double among(std::initializer_list<double> choices) {
    return choices.begin()[bits_() % choices.size()];
  }

 private:
  std::mt19937 bits_;
};

enum class Kind : std::uint8_t { wells, distributed, boundary };
constexpr std::array kind_names = {"wells", "distributed", "boundary"};

template <int Dim>
ml::DiffusionOptions<Dim> equation(Dice& dice, bool has_sides) {
  ml::Point<Dim> waves{};
  for (double& wave : waves) wave = dice.between(1, 7);
  ml::DiffusionOptions<Dim> options{
      .target = [waves, level = dice.among({0, 1})](ml::Point<Dim> x) {
        double product = 1;
        for (int axis = 0; axis < Dim; ++axis)
          product *= std::sin(waves[axis] * x[axis] + axis + 0.5);
        return level + product;
      }};
  if (dice.among({0, 1}) > 0) options.weight = [](ml::Point<Dim> x) { return x[Dim - 1] > 0.5; };
  if (!has_sides) return options;
  options.boundary["default"] = {ml::Condition::flux, 0.0};
  if (dice.among({0, 1, 1}) > 0) {
    options.boundary["right"] = {ml::Condition::value, 0.0};
  } else {
    options.reaction = dice.among({0.03, 3});
  }
  return options;
}

template <ml::MeshHierarchy M>
Ordinary draw(const M& mesh, const char* domain, int finest, Kind kind, Dice& dice) {
  constexpr int dim = M::dimension;
  const double variance = dice.among({0.001, 0.01, 0.1, 0.3, 1});
  const double contrast = dice.among({1, 1, 0.01, 100});
  const auto field = ml::matern(
      mesh, {.variance = variance,
             .smoothness = dice.among({0.5, 1, 2}),
             .length = dice.among({0.1, 0.2, 0.4}),
             .mean = [=](ml::Point<dim> x) { return x[0] > 0.51 ? std::log(contrast) : 0; }});
  const ml::DiffusionOptions<dim> options = equation<dim>(dice, std::same_as<M, ml::Box<dim>>);
  std::vector<ml::Point<dim>> centres(static_cast<std::size_t>(dice.among({2, 4, 7, 16, 40})));
  for (ml::Point<dim>& centre : centres) {
    for (double& coordinate : centre) coordinate = dice.between(0.1, 0.9);
  }

  const auto estimator = [&](double lower, double upper, double cost, const ml::AnyRisk& risk) {
    const auto with = [&](const auto& controls) -> ml::AnyEstimator {
      return ml::Multilevel(ml::Problem(ml::AnyControls(controls), field,
                                        ml::lognormal_diffusion(controls, options), {.cost = cost}),
                            {.quasi = ml::quasi_monte_carlo(ml::Sobol())}, risk);
    };
    if (kind == Kind::wells) return with(ml::Wells(mesh, {centres, 0.08, lower, upper}));
    if (kind == Kind::distributed) return with(ml::Distributed(mesh, {lower, upper}));
    return with(ml::BoundaryControl(mesh, {{"left"}, ml::Condition::flux, lower, upper}));
  };

  // The cost, the bounds and the risk are set on the problem's own scale.
  const ml::AnyEstimator plain = estimator(-ml::unlimited, ml::unlimited, 0, {});
  const ml::AnyControls& controls = plain.controls();
  const ml::Estimate start = plain.estimate({0, controls.zero(0)}, {.counts = {64}});
  const double distance = 2 * start.objective / controls.norm(0, start.gradient);
  const double cost = dice.among({1e-6, 1e-4, 1e-2}) * 2 * start.objective / (distance * distance);
  const double reach = 10 * distance / controls.norm(0, ml::Vector::Ones(controls.size(0)));
  const double lower = dice.among({-ml::unlimited, -ml::unlimited, 0, -reach});
  const auto measure = static_cast<std::size_t>(dice.among({0, 0, 0, 1, 2}));
  const std::array<ml::AnyRisk, 3> risks = {ml::Mean(), ml::CVaR(0.9),
                                            ml::MeanVariance(1 / start.objective)};
  constexpr std::array risk_names = {"mean", "CVaR", "mean-variance"};
  return {fmt::format("{} {} {} {}{}", domain, kind_names[static_cast<std::size_t>(kind)], variance,
                      risk_names[measure], lower > -ml::unlimited ? " bounded" : ""),
          estimator(lower, lower == -reach ? reach : ml::unlimited, cost, risks[measure]), finest};
}

}  // namespace

Ordinary ordinary_problem(unsigned seed) {
  Dice dice(seed);
  const auto kind = static_cast<Kind>(seed / 4 % 3);
  switch (seed % 4) {
    case 0:
      return draw(ml::Box<1>({.cells = 32}), "1D", 3, kind, dice);
    case 1:
      return draw(ml::Box<2>({.cells = 8}), "2D", 2, kind, dice);
    case 2:
      return draw(ml::Box<3>({.cells = 4}), "3D", 1, kind, dice);
    default:
      return draw(ml::read_gmsh<2>(MLSGD_SQUARE_MESH), "Gmsh", 1,
                  kind == Kind::boundary ? Kind::wells : kind, dice);
  }
}

}  // namespace study
