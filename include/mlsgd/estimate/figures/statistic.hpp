#pragma once

// Statistics of a few numbers, each with its derivatives and with what its error follows from.

#include <bit>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/core/estimate.hpp>
#include <mlsgd/estimate/risk.hpp>

namespace mlsgd::detail {

struct Statistic {
  double value = 0;
  Vector weights;  ///< The derivative by each number.
  /// The statistic errs as the mean of these does.
  Vector influence;
};

inline double average_of(const Vector& x) {
  double shift = 0;
  for (Index s = 0; s < x.size(); ++s) shift += x[s] - x[0];
  return x[0] + shift / static_cast<double>(x.size());
}

inline double variance_of(const Vector& x) {
  const double mean = average_of(x);
  double squares = 0;
  for (Index s = 0; s < x.size(); ++s) squares += (x[s] - mean) * (x[s] - mean);
  return squares / static_cast<double>(std::max<Index>(x.size() - 1, 1));
}

/// The squared error of their mean, times their count. Runs of a scrambled Sobol sequence are each
/// more even than independent samples, and the whole is more even still.
inline double variance_in_mean(const Vector& x) {
  constexpr std::size_t least_runs = 32;
  constexpr double clear_gain = 0.5,
                   caution = 1.3;  // So few runs know their variance to a quarter.
  const double plain = variance_of(x);
  const auto length = static_cast<Index>(std::bit_floor(x.size() / least_runs));
  if (length < 4) return plain;
  Vector means = dense::filled(x.size() / length, 0);
  for (Index s = 0; s < means.size() * length; ++s) means[s / length] += x[s];
  const double in_runs = variance_of(means) / static_cast<double>(length);
  return in_runs < clear_gain * plain ? caution * in_runs : plain;
}

/// means × the mean + deviations × the standard deviation.
inline Statistic moments(const Vector& x, double means, double deviations) {
  const auto count = static_cast<double>(x.size());
  const double mean = average_of(x), deviation = deviations == 0 ? 0 : std::sqrt(variance_of(x));
  Statistic found{means * mean + deviations * deviation, dense::filled(x.size(), means / count),
                  dense::scaled(means, x)};
  for (Index s = 0; deviation > 0 && s < x.size(); ++s) {
    const double score = (x[s] - mean) / deviation;
    found.weights[s] += deviations * score / (count - 1);
    found.influence[s] += deviations * deviation * score * score / 2;
  }
  return found;
}

/// A weighted mean of the numbers whose ranks, counted from the least, lie in `ranks`.
template <std::invocable<Index> WeightOfRank>
Statistic by_rank(const Vector& x, Range ranks, const WeightOfRank& weight_of) {
  std::vector<std::pair<double, Index>> order(x.size());
  for (Index s = 0; s < x.size(); ++s) order[s] = {x[s], s};
  std::nth_element(order.begin(), order.begin() + ranks.begin, order.end());
  std::nth_element(order.begin() + ranks.begin, order.begin() + ranks.end - 1, order.end());
  std::sort(order.begin() + ranks.begin, order.begin() + ranks.end);

  Statistic found{0, dense::filled(x.size(), 0), dense::filled(x.size(), 0)};
  double total = 0;
  for (Index r = ranks.begin; r < ranks.end; ++r)
    total += found.weights[order[r].second] = weight_of(r);
  double influence = 0;
  for (Index r = ranks.begin; r < x.size(); ++r) {
    const auto [number, s] = order[r];
    found.influence[s] = influence;
    if (r >= ranks.end) continue;
    found.weights[s] /= total;
    found.value += found.weights[s] * (number - order[ranks.begin].first);
    const double next = r + 1 < ranks.end ? order[r + 1].first
                        : r + 1 < x.size()
                            ? std::min_element(order.begin() + r + 1, order.end())->first
                            : number;
    influence += static_cast<double>(x.size()) * found.weights[s] * (next - number);
  }
  found.value += order[ranks.begin].first;
  return found;
}

/// A mean of the quantiles whose log-odds lie within `width` of the probability's.
inline Statistic smooth_quantile(const Vector& x, double probability, double width) {
  const auto count = static_cast<double>(x.size());
  const double centre = std::log(probability / (1 - probability));
  const auto rank_at = [&](double odds) {
    return static_cast<Index>(count / (1 + std::exp(-odds)));
  };
  const Range ranks =
      Range{0, x.size()}.overlap({rank_at(centre - width), rank_at(centre + width) + 1});
  return by_rank(x, ranks, [&](Index rank) {
    const double share = (static_cast<double>(rank) + 0.5) / count;
    const double away = (std::log(share / (1 - share)) - centre) / width;
    return std::pow(std::max(1 - away * away, 0.0), 2) / (share * (1 - share));
  });
}

/// The mean of the largest 1 - level of the numbers.
inline Statistic tail_mean(const Vector& x, double level) {
  const double start = level * static_cast<double>(x.size());
  return by_rank(x, {std::min(static_cast<Index>(start), x.size() - 1), x.size()},
                 [&](Index rank) { return std::min(static_cast<double>(rank) + 1 - start, 1.0); });
}

/// a × first + b × second
inline Statistic mixture(double a, Statistic first, double b, const Statistic& second) {
  first.value = a * first.value + b * second.value;
  dense::combine(first.weights, a, first.weights, b, second.weights);
  dense::combine(first.influence, a, first.influence, b, second.influence);
  return first;
}

inline Statistic risk_statistic(const Vector& x, const AnyRisk& risk) {
  const auto count = static_cast<double>(x.size());
  double low = *std::min_element(x.data(), x.data() + x.size());
  double high = *std::max_element(x.data(), x.data() + x.size());
  const auto weights_at = [&](double threshold) {
    Vector weights(x.size());
    for (Index s = 0; s < x.size(); ++s) weights[s] = risk(x[s] - threshold, 0).slope;
    return weights;
  };
  for (int halving = 0; halving < 40; ++halving) {
    const double middle = (low + high) / 2;
    (average_of(weights_at(middle)) > 1 ? low : high) = middle;
  }
  // At a kink the weights jump, and the mixture of both sides that sums to 1 is the right one.
  const Vector more = weights_at(low), less = weights_at(high);
  const double jump = average_of(more) - average_of(less);
  const double share = jump > 0 ? std::clamp((1 - average_of(less)) / jump, 0.0, 1.0) : 0;
  Statistic found{0, Vector(x.size()), Vector(x.size())};
  dense::combine(found.weights, share / count, more, (1 - share) / count, less);
  for (Index s = 0; s < x.size(); ++s) found.influence[s] = low + risk(x[s] - low, 0).value;
  found.value = average_of(found.influence);
  return found;
}

}  // namespace mlsgd::detail
