#include "problems.hpp"

namespace study {
namespace {

/// A batch of coupled samples on one level, as a run takes them. The level below gets one task.
class PairTimer {
 public:
  PairTimer(const Variant& variant, int level, const ml::EstimatorOptions& options,
            double nodes_in_batch)
      : estimator_(estimator_for(variant, options)),
        x_(typical_iterate(variant, estimator_.controls(), level)) {
    const ml::LevelFacts facts = estimator_.facts(level);
    batch_.counts = {ml::detail::round_up(std::max<ml::Index>(8, nodes_in_batch / facts.nodes),
                                          2 * facts.grain)};
    if (level > 0) batch_.counts.insert(batch_.counts.begin(), 1);
    batch_.coarsest = std::max(level - 1, 0);
    measure();
  }

  /// Wall seconds for each sample.
  double measure() {
    ++batch_.step;
    const ml::detail::Clock::time_point start = ml::detail::Clock::now();
    core_seconds = estimator_.estimate(x_, batch_).levels.back().seconds_per_sample;
    return ml::detail::seconds_since(start) / static_cast<double>(batch_.counts.back());
  }

  double core_seconds = 0;  ///< For each sample of the last batch, its accumulation included.

 private:
  ml::AnyEstimator estimator_;
  ml::Iterate x_;
  ml::Batch batch_;
};

constexpr int rounds = 5;

}  // namespace

void samples(const Call& /*call*/) {
  fmt::print("mesh   samples/s  ns/unknown  sampler  set-up  solves  2 threads\n");
  for (int level = 0; level <= 6; ++level) {
    PairTimer one({}, level, {.threads = 1}, 6e6);
    PairTimer two({}, level, {.threads = 2}, 6e6);
    std::vector<double> times;
    std::vector<double> gains;
    for (int round = 0; round < rounds; ++round) {
      const double wall = one.measure();
      times.push_back(one.core_seconds);
      gains.push_back(wall / two.measure());
    }
    const SampleParts parts = time_sample_parts(level);
    const double all = (parts.sampler + parts.setup + parts.solves) / 100;
    const int cells = 16 << level;
    fmt::print("{:4}² {:10.0f} {:11.1f} {:7.0f}% {:6.0f}% {:6.0f}% {:9.2f}×\n", cells,
               1 / median(times), 1e9 * median(times) / std::pow(cells - 1, 2), parts.sampler / all,
               parts.setup / all, parts.solves / all, median(gains));
  }
}

void shapes(const Call& /*call*/) {
  const auto compare = [](const char* name, const Variant& odd, const Variant& plain) {
    const auto unknowns = [](const Variant& v) {
      return static_cast<double>((2 * v.cells - 1) *
                                 (2 * (v.cells_across > 0 ? v.cells_across : v.cells) - 1));
    };
    PairTimer first(odd, 1, {.threads = 1}, 3e6);
    PairTimer second(plain, 1, {.threads = 1}, 3e6);
    std::vector<double> ratios;
    for (int round = 0; round < rounds; ++round) {
      first.measure();
      second.measure();
      ratios.push_back(first.core_seconds / unknowns(odd) /
                       (second.core_seconds / unknowns(plain)));
    }
    fmt::print("{:32} {:.2f}\n", name, median(ratios));
  };
  compare("96 × 40 over 64²", {.cells = 48, .cells_across = 20}, {.cells = 32});
  compare("100² over 128²", {.cells = 50}, {.cells = 64});
  compare("202 × 330 over 256²", {.cells = 101, .cells_across = 165}, {.cells = 128});
  compare("ν = 0.5 over ν = 1, on 128²", {.cells = 64, .smoothness = 0.5}, {.cells = 64});
}

void parallel(const Call& call) {
  for (const int level : {0, 2, 4}) {
    PairTimer together({}, level, {.threads = 1, .team = call.team}, 2e7);
    PairTimer alone({}, level, {.threads = 1}, 2e7);
    std::vector<double> gains;
    for (int round = 0; round < rounds; ++round) {
      const double serial = call.team.from_root(call.team.rank() == 0 ? alone.measure() : 0);
      (void)call.team.any(false);  // So that all start together.
      gains.push_back(serial / together.measure());
    }
    if (call.team.rank() == 0)
      fmt::print("{:4}²: {} ranks give {:.2f} times one\n", 16 << level, call.team.size(),
                 median(gains));
  }
}

void run(const Call& call) {
  const double seconds = call.number(0, 10);
  const auto dimension = static_cast<int>(call.number(2, 2));
  const auto threads = static_cast<int>(call.number(3, 0));
  ml::AnyEstimator estimator =
      estimator_for({.dimension = dimension, .cells = dimension == 3 ? 8 : 16, .sobol = true},
                    {.threads = threads, .team = call.team, .memory = 1e6 * call.number(1, 0)});
  const ml::Result result = ml::minimize(estimator, {.budget = {.seconds = seconds}, .seed = 1});
  const double cores = call.team.sum(estimator.threads());
  if (call.team.rank() != 0) return;
  fmt::print(
      "J = {:.5f} ± {:.5f}, bias {:.5f}; {} steps up to level {}; work {:.3g}; {:.2f} s, {:.1f}% "
      "of them in samples; peak {:.0f} MB\n",
      result.objective.value, result.objective.standard_error, result.objective.bias, result.steps,
      result.control.level, result.work, result.seconds,
      100 * result.sample_seconds / (cores * result.seconds), result.peak_memory_bytes / 1e6);
}

}  // namespace study
