#pragma once

#include <mlsgd/estimate/figures/statistic.hpp>

namespace mlsgd::detail {

/// Which statistic to take.
struct Summary {
  enum class Kind : std::uint8_t { mean, deviation, quantile, tail, risk };

  Kind kind = Kind::mean;
  double level = 0.5;  ///< A quantile's probability, or where a tail begins.
  const AnyRisk* risk = nullptr;

  /// With fewer beyond a quantile, ranks tell less than moments do.
  static constexpr double least_in_tail = 10;

  [[nodiscard]] bool is_ranked() const { return kind == Kind::quantile || kind == Kind::tail; }
  [[nodiscard]] double in_tail(Index samples) const {
    return static_cast<double>(samples) *
           (kind == Kind::tail ? 1 - level : std::min(level, 1 - level));
  }
};

/// A number of each sample, on each level of a batch. The first level has no coarse side.
struct LevelNumbers {
  Vector fine;
  Vector coarse{};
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

  [[nodiscard]] double error() const { return std::sqrt(squared_error); }

  /// A `sharp` one has next to no bias. The other kind is smooth enough to be optimised.
  Telescoped(std::span<const LevelNumbers> levels, const Summary& summary, bool sharp) {
    double score = summary.is_ranked() ? normal_score(summary) : 0;
    for (const LevelNumbers& level : levels) {
      const bool first = terms.empty();
      Statistic fine = take(level.fine, summary, score, sharp && first);
      Statistic coarse = first ? Statistic{} : take(level.coarse, summary, score, false);
      if (!first) dense::add(fine.influence, -1, coarse.influence);
      terms.push_back({fine.value - coarse.value, variance_of(fine.influence),
                       std::move(fine.weights), std::move(coarse.weights)});
      value += terms.back().value;
      squared_error += terms.back().variance / static_cast<double>(level.fine.size());
      if (first && sharp && summary.is_ranked() && variance_of(level.fine) > 0)
        score = (value - average_of(level.fine)) / std::sqrt(variance_of(level.fine));
    }
  }

 private:
  /// The statistic of a standard normal.
  static double normal_score(const Summary& summary) {
    const double quantile = normal_quantile(summary.level);
    if (summary.kind == Summary::Kind::quantile) return quantile;
    return std::exp(-quantile * quantile / 2) / std::sqrt(2 * std::numbers::pi) /
           (1 - summary.level);
  }

  /// Where samples are few, the statistic is taken to lie `score` deviations from the mean.
  static Statistic take(const Vector& x, const Summary& summary, double score, bool sharp) {
    constexpr double widest = 2;
    constexpr double plenty_in_tail = 100;
    using Kind = Summary::Kind;
    if (summary.kind == Kind::deviation) return moments(x, 0, 1);
    if (summary.kind == Kind::mean || x.size() == 1) return moments(x, 1, 0);
    if (summary.kind == Kind::risk) return risk_statistic(x, *summary.risk);
    const double in_tail = summary.in_tail(x.size());
    if (in_tail < Summary::least_in_tail) return moments(x, 1, score);
    if (summary.kind == Kind::tail) return tail_mean(x, summary.level);
    // A sharp window spans the quantile's own error. The other shrinks at a kernel's best rate.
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
  double probability = share_up_to(0), shift_error = 0;
  for (int turn = 0; turn < 3 && levels.size() > 1; ++turn) {
    const double level = std::clamp(probability, 0.5 / count, 1 - 0.5 / count);
    const Telescoped quantile(levels, {Summary::Kind::quantile, level}, true);
    const Telescoped::Term& first = quantile.terms.front();
    const double shift = quantile.value - first.value;
    const double error = std::sqrt(std::max(quantile.squared_error - first.variance / count, 0.0));
    probability = share_up_to(-shift);
    shift_error = (share_up_to(2 * error - shift) - share_up_to(-2 * error - shift)) / 4;
  }
  // No failure among n samples does not show that there are none.
  const double cautious = (probability * count + 1) / (count + 2);
  return {probability, x.size() == 1
                           ? 0
                           : std::hypot(std::sqrt(cautious * (1 - cautious) / count), shift_error)};
}

}  // namespace mlsgd::detail
