#include "commands/session.hpp"

#include <mlsgd/parallel/signals.hpp>
#include <mlsgd/random/sobol.hpp>

#include "input/about.hpp"
#include "input/problem_file.hpp"
#include "output/wording.hpp"

namespace mlsgd::program {
namespace {

constexpr int result_format = 1;
constexpr int sobol_dimensions = 64;

AnyRisk risk_of(const Settings::Risk& risk) {
  switch (risk.measure) {
    case Measure::mean_variance:
      return MeanVariance(risk.parameter);
    case Measure::entropic:
      return Entropic(risk.parameter);
    case Measure::cvar:
      return CVaR(risk.parameter);
    default:
      return Mean();
  }
}

}  // namespace

Session::Session(Arguments arguments, Team team)
    : arguments_(std::move(arguments)), team_(std::move(team)), faults_(team_) {
  const Team node = team_.node();
  threads_ = arguments_.threads > 0 ? arguments_.threads : default_threads(node);
  thread_limit_.emplace(tbb::global_control::max_allowed_parallelism, threads_);
  memory_ = default_memory(node, threads_);

  // One rank reads the problem, which may come through a pipe.
  std::string bytes;
  on_each_rank([&] {
    // oneTBB ends the process if it cannot start a worker.
    require(memory_ > 0, "ulimit leaves too little memory for {} thread(s)", threads_);
    if (team_.rank() == 0) bytes = read_file(arguments_.problem, max_json_bytes);
  });
  bytes = team_.from_root(bytes);
  on_each_rank([&] {
    about(arguments_.problem.string(), [&] {
      settings_ = parse_problem(bytes, arguments_.settings,
                                std::filesystem::absolute(arguments_.problem).parent_path(),
                                arguments_.command);
      require(settings_.ranks_per_sample.value_or(1) <= team_.size(),
              "parallel.ranks_per_sample: is {}, but the run has {} rank(s); start it with mpiexec",
              settings_.ranks_per_sample.value_or(1), team_.size());
      memory_ = std::min(memory_, settings_.budget.bytes.value_or(unlimited) / team_.size());
      const auto make = settings_.domain.box.empty() ? make_mesh_model : make_box_model;
      model_ = make(settings_, memory_ * team_.size());
      require(settings_.has_target || model_->options.is_decision() ||
                  arguments_.command != Command::solve,
              "target: is missing, and there is no control.price, objective or constraint, so "
              "nothing is to be optimised");
    });
  });
  on_each_rank([&] {
    if (team_.rank() == 0) folder_.emplace(arguments_.out, arguments_.resume);
  });
  for (const std::string& note : settings_.notes) {
    if (speaks()) fmt::print(stderr, "mlsgd: {}: {}\n", arguments_.problem.string(), note);
  }
}

AnyEstimator Session::estimator() {
  EstimatorOptions options{.threads = threads_,
                           .team = team_,
                           .memory = settings_.budget.bytes.value_or(0),
                           .ranks_per_sample = settings_.ranks_per_sample.value_or(0)};
  if (settings_.quasi_monte_carlo) options.quasi = quasi_monte_carlo(Sobol(sobol_dimensions));
  return about(arguments_.problem.string(),
               [&] { return model_->estimator(options, risk_of(settings_.risk)); });
}

void Session::on_each_rank(const std::function<void()>& work) {
  std::exception_ptr failure;
  try {
    work();
  } catch (...) {
    failure = std::current_exception();
  }
  faults_.agree(failure, 0);
}

void Session::on_writer(const std::function<void(OutputFolder&)>& work) {
  on_each_rank([&] {
    if (!folder_) return;
    folder_->require_held();
    work(*folder_);
  });
}

Json Session::level_entry(int level) const {
  return {{"level", level},
          {"nodes", model_->nodes(level)},
          {"cells", model_->cells(level)},
          {"samples", 0},
          {"variance", nullptr},
          {"seconds_per_sample", nullptr},
          {"ranks_per_sample", settings_.ranks_per_sample.value_or(1)}};
}

void Session::finish(const Json& own) {
  const double peak = team_.sum(peak_memory());
  on_writer([&](OutputFolder& folder) {
    const auto nulls = [](std::initializer_list<const char*> keys) {
      Json object;
      for (const char* key : keys) object[key] = nullptr;
      return object;
    };
    Json result = {{"format", result_format},
                   {"command", name_of(arguments_.command)},
                   {"objective", nulls({"value", "standard_error", "bias", "gap"})},
                   {"stop", nullptr},
                   {"steps", 0},
                   {"seconds", seconds_since(start_)},
                   {"work", 0},
                   {"peak_memory_bytes", static_cast<std::int64_t>(peak)},
                   {"gradient_norm", nullptr},
                   {"levels", Json::array()},
                   {"rates", nulls({"alpha", "beta", "gamma_time", "gamma_memory", "delta"})}};
    result.update(own, true);
    if (!result.contains("warnings")) result["warnings"] = Json::array();
    for (const std::string& warning : model_->warnings) {
      Json& all = result["warnings"];
      if (std::find(all.begin(), all.end(), warning) == all.end()) all.push_back(warning);
    }
    result["domain"] = {{"dimension", model_->dimension()}, {"measure", model_->measure()}};
    result["run"] = {{"version", MLSGD_VERSION},
                     {"ranks", team_.size()},
                     {"threads", threads_},
                     {"vector_width", simd::width}};
    result["problem"] = Json::parse(settings_.filled);
    folder.add("result.json")
        .write(result.dump(2, ' ', false, Json::error_handler_t::replace) + "\n");
    folder.commit();
  });
}

void Session::summarise(const std::string& text, const std::vector<std::string>& warnings) const {
  if (!speaks()) return;
  for (const auto* list : {&warnings, &model_->warnings}) {
    for (const std::string& warning : *list)
      std::fputs(wrapped("Warning: " + warning + "\n").c_str(), stderr);
  }
  std::string places = fmt::format("The results are in {}", arguments_.out.string());
  if (folder_ && !folder_->earlier().empty()) {
    places +=
        fmt::format(", and those that were there are kept in {}", folder_->earlier().string());
  }
  std::fputs(fmt::format("{}{}\n", wrapped(text), places).c_str(), stdout);
}

std::string Session::doubts() const {
  std::string text;
  for (const auto& list : {model_->warnings, model_->sampler_warnings(0)}) {
    for (const std::string& warning : list) text += "\nWarning: " + warning;
  }
  return text;
}

int Session::signal_status() {
  const auto number = static_cast<int>(team_.max(caught_signal()));
  return number == 0 ? 0 : 128 + number;
}

}  // namespace mlsgd::program
