// The least pumping that keeps a pit dry 95% of the time. `mlsgd-plot FOLDER` draws the result.
// Usage: pit FOLDER [SECONDS]

#include <mlsgd/io/report.hpp>
#include <mlsgd/mlsgd.hpp>

namespace ml = mlsgd;

int main(int argc, char** argv) try {
  ml::require(argc > 1 && !std::filesystem::exists(argv[1]), "name a new folder for the results");
  const ml::Box<2> mesh({.upper = {3000, 2000}, .cells = {12, 8}});
  const ml::Wells wells(mesh,
                        {{.name = "SW", .at = {1250, 750}, .lower = 0},
                         {.name = "NW", .at = {1250, 1250}, .lower = 0},
                         {.name = "SE", .at = {1750, 750}, .lower = 0},
                         {.name = "NE", .at = {1750, 1250}, .lower = 0}},
                        ml::Pumping::extract);
  const auto field =
      ml::matern(mesh, {.variance = 0.5, .smoothness = 1, .length = 400, .mean = std::log(200)});
  const ml::DiffusionOptions<2> equation{
      .weight = 0.0,
      .boundary = {{"left", {ml::Condition::value, 50.0}},
                   {"right", {ml::Condition::value, 46.0}},
                   {"default", {ml::Condition::flux, 0.0}}},
      .outputs = {
          {.name = "head", .points = {{1375, 875}, {1375, 1125}, {1625, 875}, {1625, 1125}}}}};
  const ml::ProblemOptions goal{
      .price = 1, .constraints = {{.output = "head", .upper = 42, .probability = 0.95}}};

  ml::Multilevel estimator(
      ml::Problem(wells, field, ml::lognormal_diffusion(wells, equation), goal));
  const double seconds = argc > 2 ? std::atof(argv[2]) : 5;
  const ml::Result result =
      ml::minimize(estimator, {.budget = {.seconds = seconds}, .refinements = 2});
  fmt::print("A total rate of {:.0f} holds with probability {:.3f} ± {:.3f}\n",
             result.objective.value, result.constraints[0].value,
             result.constraints[0].standard_error);

  ml::Site site;
  site.add(wells);
  site.add(equation);
  ml::write_report(argv[1], result, goal.constraints, site, mesh);
  return 0;
} catch (const ml::Error& error) {
  fmt::print(stderr, "pit: {}\n", error.what());
  return 2;
}
