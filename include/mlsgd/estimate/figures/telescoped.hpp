#pragma once

#include <mlsgd/core/decision.hpp>
#include <mlsgd/estimate/figures/statistic.hpp>

namespace mlsgd::detail {

/// Which statistic to take.
struct Summary {
  enum class Kind : std::uint8_t { mean, deviation, quantile, tail, risk };

  Kind kind = Kind::mean;
  double level = 0.5;  ///< A quantile's probability, or where a tail begins.
  const AnyRisk* risk = nullptr;

  /// With fewer beyond a quantile, ranks tell too little.
  static constexpr double least_in_tail = 10;

  [[nodiscard]] bool is_ranked() const { return kind == Kind::quantile || kind == Kind::tail; }
  [[nodiscard]] double in_tail(double samples) const {
    return samples * (kind == Kind::tail ? 1 - level : std::min(level, 1 - level));
  }
};

/// A number of each sample, on each level of a batch. The first level has no coarse side.
struct LevelNumbers {
  Vector fine;
  Vector coarse{};
  double scarcity = 0;  ///< See LevelEstimate.

  /// How many independent samples these are worth.
  [[nodiscard]] double distinct() const {
    const auto count = static_cast<double>(fine.size());
    return std::isnan(scarcity) ? std::min(count, 2.0) : count / (1 + count * scarcity);
  }
};

/// A statistic of the finest level: that of the coarsest, plus what each refinement changes.
struct Telescoped {
  struct Term {
    double value = 0;
    double variance = 0;  ///< Its squared error times its samples.
    Vector fine_weights{};
    Vector coarse_weights{};
  };

  double value = 0;
  double squared_error = 0;
  std::vector<Term> terms;

  double guessed = 0;  ///< The part of the value that lies beyond what the samples show.
  /// How many deviations from the mean the statistic lies. Levels with few samples go by that.
  double score = 0;

  [[nodiscard]] double error() const { return std::sqrt(squared_error + guessed * guessed / 4); }

  /// A `sharp` one has next to no bias. The other kind is smooth enough to be optimised, as long as
  /// its `given_score` stays the same.
  Telescoped(std::span<const LevelNumbers> levels, const Summary& summary, bool sharp,
             double given_score = unknown)
      : most_distinct_(levels.front().scarcity == 0 ? unlimited : levels.front().distinct()) {
    for (const LevelNumbers& level : levels) {
      const bool first = terms.empty();
      Statistic fine =
          first ? on_coarsest(level.fine, summary, sharp) : on_finer(level.fine, summary);
      Statistic coarse = first ? Statistic{} : on_finer(level.coarse, summary);
      if (!first) dense::add(fine.influence, -1, coarse.influence);
      terms.push_back({fine.value - coarse.value,
                       level.scarcity == 0 && sharp ? variance_in_mean(fine.influence)
                                                    : variance_of(fine.influence),
                       std::move(fine.weights), std::move(coarse.weights)});
      value += terms.back().value;
      squared_error += terms.back().variance / static_cast<double>(level.fine.size()) +
                       terms.back().variance * level.scarcity;
      if (!first || !summary.is_ranked()) continue;
      const double deviation = std::sqrt(variance_of(level.fine));
      score = !std::isnan(given_score) ? given_score
              : deviation > 0          ? (value - average_of(level.fine)) / deviation
                                       : 0;
    }
  }

 private:
  double most_distinct_;

  /// The members of an ensemble repeat, and ranks among the repeats tell nothing.
  [[nodiscard]] double distinct(const Vector& x) const {
    return std::min(static_cast<double>(x.size()), most_distinct_);
  }

  [[nodiscard]] bool is_beyond(const Vector& x, const Summary& summary) const {
    return summary.is_ranked() && x.size() > 1 &&
           summary.in_tail(distinct(x)) < Summary::least_in_tail;
  }

  [[nodiscard]] Statistic on_finer(const Vector& x, const Summary& summary) const {
    return is_beyond(x, summary) ? moments(x, 1, score) : plain(x, summary, false);
  }

  /// Where too few samples lie in the tail, a nearer one stands for it: moments would take a skewed
  /// output to get worse as all its samples improve. A sharp one goes on by an exponential tail.
  Statistic on_coarsest(const Vector& x, Summary summary, bool sharp) {
    if (!is_beyond(x, summary)) return plain(x, summary, sharp);
    const bool is_tail = summary.kind == Summary::Kind::tail;
    const double side = is_tail || summary.level >= 0.5 ? 1 : -1;
    const double asked = summary.in_tail(1);
    const double shown = std::max(asked, std::min(Summary::least_in_tail / distinct(x), 0.5));
    summary.level = side > 0 ? 1 - shown : shown;
    Statistic nearer = plain(x, summary, sharp);
    if (!sharp) return nearer;

    const Vector outwards = dense::scaled(side, x);
    Statistic scale = mixture(1, tail_mean(outwards, 1 - shown), -1,
                              plain(outwards, {Summary::Kind::quantile, 1 - shown}, true));
    dense::scale(scale.weights, side, scale.weights);
    const double way = side * std::log(shown / asked);
    guessed = way * scale.value;
    return mixture(1, std::move(nearer), way, scale);
  }

  [[nodiscard]] Statistic plain(const Vector& x, const Summary& summary, bool sharp) const {
    constexpr double widest = 2;
    constexpr double plenty_in_tail = 100;
    using Kind = Summary::Kind;
    if (summary.kind == Kind::deviation) return moments(x, 0, 1);
    if (summary.kind == Kind::mean || x.size() == 1) return moments(x, 1, 0);
    if (summary.kind == Kind::risk) return risk_statistic(x, *summary.risk);
    if (summary.kind == Kind::tail) return tail_mean(x, summary.level);
    // A sharp window spans the quantile's own error. The other shrinks at a kernel's best rate.
    const double in_tail = summary.in_tail(distinct(x));
    const double narrowing =
        sharp ? 1.5 / std::sqrt(in_tail) : std::pow(plenty_in_tail / in_tail, 0.2);
    return smooth_quantile(x, summary.level, widest * std::min(narrowing, 1.0));
  }
};

/// The probability that the number is at most 0 on the finest level. The coarsest level's samples
/// are counted, after they have been shifted by what the refinements do to that quantile.
inline Figure probability_of(std::span<const LevelNumbers> levels) {
  const Vector& x = levels.front().fine;
  const auto count = static_cast<double>(x.size());
  const auto share_up_to = [&](double limit) {
    return static_cast<double>(
               std::count_if(x.data(), x.data() + x.size(), [&](double v) { return v <= limit; })) /
           count;
  };
  const double distinct = levels.front().distinct();
  double probability = share_up_to(0), shift_error = 0;
  for (int turn = 0; turn < 3 && levels.size() > 1; ++turn) {
    const double level = std::clamp(probability, 0.5 / count, 1 - 0.5 / count);
    const Telescoped quantile(levels, {Summary::Kind::quantile, level}, true);
    const Telescoped::Term& first = quantile.terms.front();
    const double shift = quantile.value - first.value;
    const double error =
        std::sqrt(std::max(quantile.squared_error - first.variance / distinct, 0.0));
    probability = share_up_to(-shift);
    shift_error = (share_up_to(2 * error - shift) - share_up_to(-2 * error - shift)) / 4;
  }
  if (std::isnan(levels.front().scarcity)) return {probability, unknown};
  // No failure among n samples does not show that there are none.
  const double cautious = (probability * distinct + 1) / (distinct + 2);
  return {
      probability,
      x.size() == 1 ? 0 : std::hypot(std::sqrt(cautious * (1 - cautious) / distinct), shift_error)};
}

}  // namespace mlsgd::detail
