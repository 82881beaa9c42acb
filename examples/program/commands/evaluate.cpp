#include <mlsgd/estimate/evaluate.hpp>
#include <mlsgd/parallel/signals.hpp>

#include "commands/decision_summary.hpp"
#include "commands/run.hpp"
#include "commands/session.hpp"
#include "input/about.hpp"
#include "output/wording.hpp"

namespace mlsgd::program {
namespace {

/// Collective.
bool admissible(const AnyControls& controls, const Iterate& whole) {
  const Range part = controls.part(whole.level);
  const auto own = whole.control.segment(part.begin, part.size());
  Vector nearest = own;
  controls.project(whole.level, nearest);
  // A control that was saved as float32 may have been rounded over a bound.
  return !controls.team().any(((nearest - own).array().abs() > 1e-6 * own.array().abs()).any());
}

Json evaluation_json(const Session& session, const Evaluation& result) {
  Json json = {
      {"objective", figure_json(result.objective)},
      {"work", result.work},
      {"samples", result.samples},
      {"misfit",
       {{"mean", figure_json(result.mean)}, {"standard_deviation", figure_json(result.deviation)}}},
      {"risk", figure_json(result.risk)},
      {"control_cost", result.control_cost},
      {"constraints", constraints_json(result.constraints, session.model().options.constraints)},
      {"outputs", outputs_json(result.outputs, session.model().site)},
      {"warnings", result.warnings}};
  if (!session.settings().time.is_steady()) json["periods"] = session.settings().time.periods;
  for (const Quantile& quantile : result.quantiles) {
    Json entry = {{"probability", quantile.probability}};
    entry.update(figure_json(quantile.loss));
    json["misfit"]["quantiles"].push_back(entry);
  }
  for (int level = 0; level <= result.level; ++level)
    json["levels"].push_back(session.level_entry(level));
  json["levels"].back().update({{"samples", result.samples},
                                {"variance", result.deviation.value * result.deviation.value},
                                {"seconds_per_sample", result.seconds_per_sample},
                                {"ranks_per_sample", result.ranks_per_sample}});
  return json;
}

std::string evaluation_summary(const Session& session, const Evaluation& result) {
  std::string text = fmt::format(
      "On {} {} and {} nodes, with one standard error:\n\n", result.samples,
      session.settings().field.ensemble ? "members, in the ensemble's order," : "fresh samples",
      session.model().nodes(result.level));
  const auto row = [&](std::string_view name, const Figure& figure) {
    text += fmt::format("  {:<30}{}\n", name, with_error(figure.value, figure.standard_error));
  };
  row("objective J", result.objective);
  row("  risk of the misfit", result.risk);
  row("  cost of the control", {result.control_cost, 0});
  row("mean of the misfit", result.mean);
  row("its standard deviation", result.deviation);
  for (const Quantile& quantile : result.quantiles) {
    row(fmt::format("its {:g}% quantile", 100 * quantile.probability), quantile.loss);
  }
  return text + constraints_summary(result.constraints, session.model().options.constraints) + "\n";
}

}  // namespace

int evaluate(Session& session) {
  const Arguments& arguments = session.arguments();
  Iterate control;
  session.on_each_rank([&] {
    control = about("--control", [&] {
      return read_control(session.model(), arguments.control, session.memory());
    });
  });
  const AnyEstimator estimator = session.estimator();
  Evaluation result = about(arguments.problem.string(), [&] {
    return mlsgd::evaluate(estimator, control.control, control.level,
                           {.samples = arguments.samples,
                            .seed = session.settings().seed,
                            .level = session.settings().domain.refinements,
                            .interrupt = &stop_flag()});
  });
  if (result.samples == 0) return session.signal_status();
  if (control.level > result.level) {
    result.warnings.push_back(fmt::format(
        "The control of level {} was coarsened to level {}, which domain.refinements asks for.",
        control.level, result.level));
  }
  if (!estimator.guard([&] { return admissible(estimator.controls(), control); })) {
    result.warnings.emplace_back(
        "The control breaks its bounds, or is not zero where it does not act. It was judged as it "
        "is.");
  }

  session.on_writer([&](OutputFolder& folder) {
    write_npy(folder.add("misfits.npy"), {result.samples},
              Eigen::Map<const Vector>(result.losses.data(), result.samples));
    for (std::size_t k = 0; k < result.outputs.size(); ++k) {
      const std::vector<double>& values = result.output_samples[k];
      const Timeline& time = session.model().site.time;
      Shape shape{result.samples, std::ssize(values) / result.samples / time.count()};
      if (!time.is_steady()) shape.insert(shape.begin() + 1, time.count());
      write_npy(folder.add(fmt::format("outputs/{}.npy", result.outputs[k].name)), shape,
                Eigen::Map<const Vector>(values.data(), std::ssize(values)));
    }
  });
  session.finish(evaluation_json(session, result));
  session.summarise(evaluation_summary(session, result), result.warnings);
  return done;
}

}  // namespace mlsgd::program
