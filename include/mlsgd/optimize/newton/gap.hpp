#pragma once

#include <mlsgd/optimize/newton/iterate_average.hpp>
#include <mlsgd/optimize/newton/lanczos.hpp>
#include <mlsgd/optimize/newton/smoothing_gap.hpp>

namespace mlsgd::detail {

/// How far J may lie above the optimum, by cause.
struct Gap {
  double descent = unlimited;  ///< The gradient is not zero yet.
  double noise = 0;            ///< The samples leave it uncertain.
  double mesh = 0;             ///< The finest level was not reached.

  [[nodiscard]] double total() const { return descent + noise + mesh; }

  /// With this part for the mesh, if the run has not reached the finest level asked for.
  [[nodiscard]] Gap short_of_finest(const Run& run, double bias) const {
    return {descent, noise, run.x.level < run.asked_level() ? bias : 0};
  }
};

/// The optimum for n members of an ensemble lies ½ tr(H⁻¹Σ) / n above the true one on average,
/// where Σ is the covariance of a member's gradient. This is four times that, which even a single
/// control exceeds in only one case of twenty.
inline double gap_of_members(Run& run, const Quadratic& model) {
  constexpr double budget_share = 0.15;
  constexpr int pairs = 16;
  const double members = run.estimator().services()->population(Purpose::descent);
  if (members == unlimited || members == 1) return 0;
  const double count = std::floor(
      std::clamp(budget_share / run.probes().price(0, false) / (pairs + 1), 1.0, members));
  double trace = 0;
  Vector last;
  for (int number = 0; number <= pairs; ++number) {
    Estimate seen = run.probes().estimate(
        run.x, {.step = -2 - number, .counts = {static_cast<Index>(count)}, .independent = true});
    if (seen.abandoned) return unlimited;
    if (number > 0) {
      const Vector noise = dense::plus(seen.gradient, -1, last);
      trace += count / 2 * model.dot(noise, model.response(noise)) / pairs;
    }
    last = std::move(seen.gradient);
  }
  return 2 * trace / members;
}

/// The gap is ½ gᵀH⁻¹g for the true gradient g. This takes twice that of the mean gradient and of
/// its noise, to allow for an imperfect H, after spending a fifth of the probes' budget on a better
/// one.
inline Gap gap_of(const IterateAverage& average, Lanczos& lanczos, const Hessian& hessian, Run& run,
                  std::span<const LinearRow> rows = {}) {
  constexpr double budget_share = 0.2;
  constexpr double enough_moves = 16;
  const int level = run.x.level;
  if (Lanczos::movable_entries(run.controls(), level) == 0) return {0};
  if (hessian.empty()) return run.controls().norm(level, average.gradient()) > 0 ? Gap{} : Gap{0};
  const double seconds = run.probes().seconds_left();
  Quadratic model(run.controls(), hessian, run.estimator().sparsity());
  AveragedStep averaged = average.read(model, run.controls(), level, hessian.tail(), rows);
  const double moves = std::min(budget_share / lanczos.price(),
                                enough_moves + static_cast<double>(hessian.rank()) / 2);
  lanczos.aim_at(averaged.move, level);
  for (int move = 1; move <= moves && lanczos.can_extend(level); ++move) {
    if (run.probes().interrupted() || run.probes().seconds_left() < (1 - budget_share) * seconds)
      break;
    lanczos.extend(level);
    run.reserve(lanczos.bytes());
  }
  // A limit's gradient reaches into flat directions, and its kinks keep the tail from showing them.
  constexpr double below_kinks = 1e-3;
  const bool has_kinks = std::any_of(rows.begin(), rows.end(), std::mem_fn(&LinearRow::has_kinks));
  const double damping =
      std::min(hessian.tail(), has_kinks ? below_kinks * hessian.largest() : unlimited);
  averaged = average.read(model, run.controls(), level, damping, rows);
  // With few controls, four replicas are few. The batches' own noise has had many more.
  Gap gap{std::max(averaged.fall, 0.0), std::max(averaged.noise_fall, average.noise_cost())};
  gap.noise += gap_of_members(run, model);
  gap.noise += smoothing_gap(run, model);  // The smoothing narrows as the samples grow.
  if (lanczos.complete(level) || averaged.size == 0) return gap;
  constexpr double spread_in_metric = 8;
  if (!hessian.is_diagonal() && hessian.has_levelled_off())
    return {spread_in_metric * gap.descent, gap.noise};
  // A signal that hardly stands out is likelier noise than a sign of far flatter directions.
  if (averaged.size < tuning::sure_signal * averaged.noise_size) return gap;
  // What is left of the gradient beyond the measured directions may lie where only the cost curves.
  const double unseen =
      damping * damping * averaged.true_size() * dense::largest_magnitude(hessian.diagonal());
  gap.descent += unseen * lumping / hessian.cost();
  return gap;
}

/// For a method that has neither a mean gradient nor a model.
inline Gap gap_from_fresh_samples(Run& run) {
  constexpr double budget_share = 0.25;
  constexpr double planned_moves = 24;
  constexpr Index largest_subsample = 16;
  ProbeBudget& probes = run.probes();
  const Iterate& x = run.x;
  const bool random = run.ledger().statistics().variance(x.level) != 0;
  Allocation levels;
  const int coarsest = random ? 0 : x.level;
  for (int level = coarsest; level <= x.level; ++level)
    levels.add_level(random ? std::exp2(-2 * level) : 0, probes.price(level, level > coarsest), 1);
  // Several batches give several replicas of the noise.
  const int batches = random ? 4 : 1;
  if ((random ? 2 : 1) * batches * levels.least_price() > 2 * budget_share) return {};

  constexpr int vectors = 20;  // The means, the halves and the algebra.
  if (!run.hold_vectors(vectors)) return {};

  IterateAverage average;
  SplitBatch halves;
  const std::vector<Index> counts = levels.for_price(budget_share / batches / 2);
  for (int number = 0; number < batches; ++number) {
    if (probes.interrupted()) return {};
    // The judge's own rounds count up from 0.
    Batch batch{.step = -1 - number,
                .purpose = Purpose::judging,
                .counts = counts,
                .coarsest = coarsest,
                .independent = true};
    for (Index& count : batch.counts) count *= 2;
    if (!random) batch.counts = counts;
    const auto sample = [&](const Batch& half) { return probes.estimate(x, half); };
    const Estimate estimate = halves.take(batch, run.estimator(), random, sample);
    average.add(x, estimate, halves.noise);
  }

  Subsample subsample{x.level, 1};
  const auto affordable = [&] {
    return budget_share / planned_moves / probes.price(subsample.level, false);
  };
  while (subsample.level > 0 && affordable() < (random ? 4 : 1)) --subsample.level;
  if (random)
    subsample.samples = static_cast<Index>(std::clamp<double>(affordable(), 1, largest_subsample));
  Hessian hessian(run.controls(), run.metric);
  Lanczos lanczos(probes, hessian);
  require<ComputationFailed>(lanczos.start(x, subsample), "{}", probes.last_failure());
  return gap_of(average, lanczos, hessian, run).short_of_finest(run, unlimited);
}

}  // namespace mlsgd::detail
