#include <mlsgd/diagnose/diagnose.hpp>

#include "commands/run.hpp"
#include "commands/session.hpp"
#include "input/about.hpp"

namespace mlsgd::program {
namespace {

/// The coarsest cells' width in correlation lengths: along the worst axis of a box, and on average
/// on a mesh.
double coarseness(const Session& session) {
  const Settings::Domain& domain = session.settings().domain;
  const std::vector<double>& lengths = session.settings().field.length;
  if (domain.box.empty()) {
    const Model& model = session.model();
    const double simplices_in_a_cube = model.dimension() == 2 ? 2 : 6;
    const double volume =
        simplices_in_a_cube * model.measure() / static_cast<double>(model.cells(0));
    return std::pow(volume, 1.0 / model.dimension()) /
           *std::min_element(lengths.begin(), lengths.end());
  }
  double worst = 0;
  for (std::size_t axis = 0; axis < domain.box.size(); ++axis) {
    const double width =
        (domain.box[axis][1] - domain.box[axis][0]) / static_cast<double>(domain.cells[axis]);
    worst = std::max(worst, width / lengths[std::min(axis, lengths.size() - 1)]);
  }
  return worst;
}

/// The library sees only samples, and a field that no level resolves can look harmless in them.
void warn_of_unresolved_field(const Session& session, Diagnosis& diagnosis) {
  if (session.settings().field.variance == 0) return;
  const double ratio = coarseness(session);
  if (ratio <= 1.5 || diagnosis.verdict.find("too coarse") != std::string::npos) return;
  diagnosis.warnings.push_back(
      fmt::format("The coarsest mesh is too coarse for this correlation length: its cells are "
                  "{:.3g} lengths wide. Refine it {:.0f} time(s).",
                  ratio, std::ceil(std::log2(ratio))));
  diagnosis.verdict += "\n" + diagnosis.warnings.back();
}

Json diagnosis_json(const Session& session, const Diagnosis& diagnosis) {
  Json json = {
      {"passed", diagnosis.passed()},
      {"verdict", diagnosis.verdict},
      {"warnings", diagnosis.warnings},
      {"rates",
       {{"alpha", diagnosis.alpha}, {"beta", diagnosis.beta}, {"gamma_time", diagnosis.gamma}}}};
  for (const DiagnosisCheck& check : diagnosis.checks) {
    json["checks"].push_back({{"name", check.name},
                              {"level", check.level},
                              {"error", check.error},
                              {"tolerance", check.tolerance},
                              {"passed", check.passed()}});
  }
  for (const LevelDiagnosis& level : diagnosis.levels) {
    Json entry = session.level_entry(level.level);
    entry.update({{"samples", level.samples},
                  {"variance", level.variance},
                  {"seconds_per_sample", level.seconds_per_sample},
                  {"mean_norm", level.mean_norm},
                  {"kurtosis", level.kurtosis},
                  {"objective",
                   {{"mean", level.objective.mean},
                    {"variance", level.objective.variance},
                    {"kurtosis", level.objective.kurtosis}}}});
    json["levels"].push_back(entry);
  }
  return json;
}

}  // namespace

int diagnose(Session& session) {
  DiagnosisOptions options{.finest = session.settings().domain.refinements.value(),
                           .seed = session.settings().seed};
  if (session.arguments().samples > 0) options.samples = session.arguments().samples;
  const AnyEstimator estimator = session.estimator();
  Diagnosis diagnosis = about(session.arguments().problem.string(),
                              [&] { return mlsgd::diagnose(estimator, options); });
  warn_of_unresolved_field(session, diagnosis);
  session.finish(diagnosis_json(session, diagnosis));
  session.summarise(mlsgd::describe(diagnosis));
  require<ComputationFailed>(diagnosis.passed(), "{}", diagnosis.verdict);
  return done;
}

}  // namespace mlsgd::program
