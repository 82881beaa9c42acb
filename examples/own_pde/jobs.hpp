#pragma once

// Runs the jobs in forms/. Each ends with a line of JSON, and writes its fields into a new folder
// if one is named. draw.py makes a picture of that.

#include <mlsgd/io/npy.hpp>
#include <mlsgd/io/vtu.hpp>

#include "forms/beam.hpp"
#include "forms/heat_sink.hpp"
#include "forms/transport.hpp"

namespace own_pde {
namespace ml = mlsgd;

inline void claim(const std::filesystem::path& folder) {
  ml::require(folder.empty() || std::filesystem::create_directories(folder), "{} exists already",
              folder.string());
}

inline void save(const std::filesystem::path& folder, const std::string& name,
                 const ml::Box<2>& mesh, int level, const ml::Vector& values) {
  if (folder.empty()) return;
  ml::write_npy(folder / (name + ".npy"), ml::nodal_shape(mesh, level), values);
  ml::write_vtu(folder / (name + ".vtu"), mesh, level, {{name, values}});
}

inline void report(const ml::Result& result) {
  for (const std::string& warning : result.warnings) fmt::print("Warning: {}\n", warning);
  fmt::print("J = {:.5g} ± {:.1g} on level {}, after {:.0f} s\n", result.objective.value,
             result.objective.standard_error, result.control.level, result.seconds);
}

/// How much lower the mean loss is at one control than at another, on the same fresh samples.
inline ml::Figure gain(const ml::AnyEstimator& estimator, const ml::Control& from,
                       const ml::Control& to, int level, ml::Index samples) {
  const auto losses = [&](const ml::Control& z) {
    const ml::Evaluation found =
        ml::evaluate(estimator, z.values, z.level, {.samples = samples, .level = level});
    return Eigen::ArrayXd(Eigen::Map<const Eigen::ArrayXd>(found.losses.data(), samples));
  };
  const Eigen::ArrayXd gains = losses(from) - losses(to);
  return {gains.mean(),
          std::sqrt((gains - gains.mean()).square().mean() / static_cast<double>(samples - 1))};
}

/// The density that a design stands for. A form with nothing but the filter finds it.
inline ml::Vector material(const ml::Distributed<ml::Box<2>>& density, const ml::Control& z,
                           double radius) {
  const auto equation = [=](auto, auto u, auto v, auto raw) {
    return nodal((u - filtered(raw, radius)) * v);
  };
  ml::SteppedSolver solver = weak_form(density, equation).make({z.level});
  solver.solve(ml::Vector(), z.values);
  ml::Vector values;
  solver.state(values);
  return values;
}

struct DesignJob {
  double variance, share, radius;
  int level;
};
constexpr DesignJob heat_sink_job{2, forms::heat_sink_share, forms::heat_sink_radius, 2};
constexpr DesignJob beam_job{0.25, forms::beam_share, forms::beam_radius, 1};

/// Designs for variance 0, and from there for the job's.
template <std::invocable<double> Stated>
int design(const Stated& stated, const DesignJob& job, const std::filesystem::path& folder) {
  claim(folder);
  const auto certain = stated(0);
  const ml::Box<2>& mesh = certain.controls.mesh();
  ml::AnyEstimator plain = ml::Multilevel(certain),
                   uncertain = ml::Multilevel(stated(job.variance));
  const ml::Control even{0, ml::Vector::Constant(mesh.nodes(0), job.share)};
  const ml::Result first =
      ml::minimize(plain, {.budget = {.seconds = 12}, .refinements = job.level, .start = even});
  report(first);
  const ml::Result robust = ml::minimize(
      uncertain, {.budget = {.seconds = 30}, .refinements = job.level, .start = first.control});
  report(robust);
  const ml::Figure better = gain(uncertain, first.control, robust.control, job.level, 1024);
  fmt::print("On fresh samples it beats the design for variance 0 by {:.3g} ± {:.1g}\n",
             better.value, better.standard_error);
  for (const auto& [name, z] : {std::pair("certain", first.control), {"robust", robust.control}})
    save(folder, name, mesh, z.level, material(certain.controls, z, job.radius));
  fmt::print(R"({{"objective": {}, "standard_error": {}, "deterministic_objective": {}}})"
             "\n",
             robust.objective.value, robust.objective.standard_error, first.objective.value);
  return 0;
}

inline int capture(const std::filesystem::path& folder) {
  constexpr int level = 2;
  claim(folder);
  const auto problem = forms::transport();
  ml::AnyEstimator estimator = ml::Multilevel(problem);
  const ml::Result result =
      ml::minimize(estimator, {.budget = {.seconds = 15}, .refinements = level});
  report(result);
  for (ml::Index k = 0; k < result.control.values.size(); ++k)
    fmt::print("  well {}: {:.3f}\n", problem.controls.table()[k].name, result.control.values[k]);
  const ml::Box<2>& mesh = problem.controls.mesh();
  for (const auto& [name, share] : {std::pair("idle", 0.0), {"pumped", 1.0}}) {
    if (folder.empty()) break;
    ml::Batch batch{.counts = {200}, .coarsest = level};
    batch.quantity = ml::Quantity::state;
    const ml::Vector state =
        estimator.estimate({level, share * result.control.values}, batch).state.mean;
    save(folder, name, mesh, level, state.reshaped(2, mesh.nodes(level)).row(1));
  }
  fmt::print(R"({{"objective": {}, "standard_error": {}}})"
             "\n",
             result.objective.value, result.objective.standard_error);
  return 0;
}

}  // namespace own_pde
