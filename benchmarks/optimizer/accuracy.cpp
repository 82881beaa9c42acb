#include "problems.hpp"

namespace study {
namespace {

constexpr ml::Purpose fresh = ml::Purpose::evaluation;

/// J is quadratic, so near a good control it follows from that control's J and gradient, which take
/// many samples once, and from the Hessian, which takes few.
class Expansion {
 public:
  Expansion(const Variant& variant, int level, double work) : estimator_(estimator_for(variant)) {
    Variant with_sobol = variant;
    with_sobol.sobol = true;
    ml::AnyEstimator finder = estimator_for(with_sobol);
    centre_ = on_level(
        finder,
        ml::minimize(
            finder, {.budget = {.work = work}, .seed = 9999, .refinements = level, .judge = false}),
        level);
    ml::Batch many{.seed = 1, .purpose = fresh};
    for (int l = 0; l <= level; ++l) {
      many.counts.push_back(static_cast<ml::Index>(std::min(work, 1e9) / 1200) >> (5 * l / 2));
      few_.counts.push_back(ml::Index{2048} >> 2 * l);
    }
    many.points_used.resize(many.counts.size());
    at_centre = finder.estimate(centre_, many);
    few_at_centre_ = estimator_.estimate(centre_, few_).gradient;
  }

  [[nodiscard]] double gap(const ml::Result& result) const {
    const ml::Iterate x = on_level(estimator_, result, centre_.level);
    return estimator_.controls().dot(x.level, x.control - centre_.control,
                                     (at_centre.gradient + gradient(x)) / 2);
  }

  [[nodiscard]] double gradient_norm(const ml::Result& result) const {
    return estimator_.controls().norm(centre_.level,
                                      gradient(on_level(estimator_, result, centre_.level)));
  }

  ml::Estimate at_centre;

 private:
  [[nodiscard]] ml::Vector gradient(const ml::Iterate& x) const {
    return at_centre.gradient + estimator_.estimate(x, few_).gradient - few_at_centre_;
  }

  ml::AnyEstimator estimator_;
  ml::Iterate centre_;
  ml::Batch few_{.seed = 2, .purpose = fresh};
  ml::Vector few_at_centre_;
};

}  // namespace

void gaps(const Call& call) {
  const std::array<Variant, 3> variants = {Variant{}, Variant{.cost = 1e-4}, Variant{.bound = 20}};
  const auto chosen = std::min(static_cast<std::size_t>(call.number(0, 0)), variants.size() - 1);
  Variant variant = variants[chosen];
  const Expansion truth(variant, 2, 4.8e9);
  fmt::print("J* = {:.6f} ± {:.6f}\n", truth.at_centre.objective,
             std::sqrt(truth.at_centre.objective_error()));
  const auto row = [&](const char* name, double work, std::uint64_t seeds, bool sobol, bool paper) {
    variant.sobol = sobol;
    ml::AnyEstimator estimator = estimator_for(variant);
    std::vector<double> found;
    for (std::uint64_t seed = 1; seed <= seeds; ++seed) {
      const ml::RunOptions options{
          .budget = {.work = work}, .seed = seed, .refinements = 2, .judge = false};
      found.push_back(
          truth.gap(paper ? ml::bmlsgd(estimator, options) : ml::minimize(estimator, options)));
    }
    fmt::print("{:22} work {:.1e}: median {:.2e}, worst {:.2e} of {}\n", name, work, median(found),
               *std::max_element(found.begin(), found.end()), seeds);
    std::fflush(stdout);
  };
  for (const double work : {1e7, 1.6e8}) {
    row("minimize, Sobol", work, 10, true, false);
    row("minimize, Monte Carlo", work, 10, false, false);
    row("bmlsgd", work, 10, false, true);
  }
  if (chosen == 0) row("bmlsgd", 1.6e9, 3, false, true);
}

void honesty(const Call& /*call*/) {
  const Expansion truth({}, 2, 1e9);
  ml::AnyEstimator estimator = estimator_for({.sobol = true});
  int covered = 0;
  for (std::uint64_t seed = 1; seed <= 100; ++seed) {
    const ml::Result result =
        ml::minimize(estimator, {.budget = {.work = 1e7}, .seed = seed, .refinements = 2});
    const double error = result.objective.value - truth.at_centre.objective - truth.gap(result);
    covered += std::abs(error) <= 2 * result.objective.standard_error ? 1 : 0;
  }
  fmt::print("J within two standard errors: {} of 100\n", covered);

  constexpr double tolerance = 0.05;
  const Expansion fine_truth({}, 4, 5e8);
  std::vector<double> shares;
  std::vector<double> works;
  for (std::uint64_t seed = 1; seed <= 20; ++seed) {
    const ml::Result result = ml::minimize(
        estimator,
        {.budget = {.tolerance = tolerance}, .seed = seed, .refinements = 4, .judge = false});
    shares.push_back(fine_truth.gradient_norm(result) /
                     (tolerance * result.history.front().gradient_norm));
    works.push_back(result.work);
  }
  fmt::print("tolerance {} true on 256²: {} of 20; median gradient {:.2f} of it, at work {:.1e}\n",
             tolerance,
             std::count_if(shares.begin(), shares.end(), [](double share) { return share <= 1; }),
             median(shares), median(works));
}

void against_bsgd(const Call& /*call*/) {
  const Expansion truth({}, 3, 5e8);
  ml::AnyEstimator plain = estimator_for({});
  const ml::Result peer = ml::bsgd(plain, {.budget = {.steps = 150}, .seed = 1, .judge = false},
                                   {.step = ml::DecayingStep(250, 0.5)});
  std::vector<double> seconds;
  std::vector<double> norms;
  for (std::uint64_t seed = 1; seed <= 10; ++seed) {
    ml::AnyEstimator estimator = estimator_for({.sobol = true});
    const ml::Result result = ml::minimize(estimator, {.budget = {.seconds = peer.seconds / 100},
                                                       .seed = seed,
                                                       .refinements = 3,
                                                       .judge = false});
    seconds.push_back(result.seconds);
    norms.push_back(truth.gradient_norm(result));
  }
  fmt::print(
      "BSGD: {:.2f} s, true gradient {:.2e}\nminimize: {:.0f} times sooner, with {:.2f} of that "
      "gradient\n",
      peer.seconds, truth.gradient_norm(peer), peer.seconds / median(seconds),
      median(norms) / truth.gradient_norm(peer));
}

void cvar(const Call& /*call*/) {
  const ml::CVaR risk(0.95);
  ml::AnyEstimator levels = estimator_for({.sobol = true, .risk = risk});
  ml::AnyEstimator alone = estimator_for({.cells = 256, .sobol = true, .risk = risk});
  // CVaR on 256², by the same fresh samples for every control.
  const auto judge = [&](const ml::Iterate& x) {
    ml::Batch batch{.purpose = fresh,
                    .counts = {16384, 2048, 512, 128, 32},
                    .quantity = ml::Quantity::loss,
                    .keep_losses = 16384};
    const ml::Estimate estimate = levels.estimate(x, batch);
    const double threshold = ml::detail::fit_threshold(risk, estimate.levels, 0);
    return threshold + ml::detail::mean_penalty(risk, estimate.levels, threshold, 0).value;
  };
  const auto run_for = [&](bool multilevel, double seconds, std::uint64_t seed) {
    const ml::RunOptions options{.budget = {.seconds = seconds},
                                 .seed = seed,
                                 .refinements = multilevel ? 4 : 0,
                                 .judge = false};
    const ml::Result result = ml::minimize(multilevel ? levels : alone, options);
    return judge(multilevel ? on_level(levels, result, 4) : ml::Iterate{4, result.control.values});
  };
  const double best = run_for(true, 5, 99);
  fmt::print("CVaR {:.5f} after 5 s on many levels. Above that, as a median of 3 seeds:\n", best);
  for (const auto& contender : {std::pair{true, 0.1}, {true, 0.4}, {false, 1}, {false, 4}}) {
    std::vector<double> found;
    for (std::uint64_t seed = 1; seed <= 3; ++seed)
      found.push_back(run_for(contender.first, contender.second, seed) - best);
    fmt::print("{:12} {:4} s  {:.2e}\n", contender.first ? "many levels" : "256² alone",
               contender.second, median(found));
  }
}

}  // namespace study
