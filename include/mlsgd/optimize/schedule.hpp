#pragma once

#include <mlsgd/optimize/ledger.hpp>
#include <variant>

namespace mlsgd {

/// What a schedule plans from.
struct Progress {
  const Ledger& ledger;
  std::optional<int> refinements;  ///< The user's finest level.
  int level;                       ///< The iterate's.
  const StepRecord* last;          ///< Null before the first step.
  double plain_gradient_norm;      ///< Of the last gradient, not projected.
  GradientErrors errors;           ///< Of the control that the run would return now.

  /// Whether the user and the memory allow this level.
  [[nodiscard]] bool allows(int finer) const {
    return finer <= refinements.value_or(max_level) && ledger.facts(finer).fits();
  }
};

/// The counts and the coarsest level of the next batch, or why there is none.
using Next = std::variant<Batch, Stop>;

/// Plans each batch. A batch on a finer level moves the iterate there.
template <class S>
concept Schedule = requires(S schedule, const Progress& progress) {
  { schedule.next(progress) } -> std::same_as<Next>;
};

namespace detail {

/// The paper's multilevel batch: 64, 16, 4 and so on, but never fewer than two.
inline std::vector<Index> paper_batch(int finest) {
  std::vector<Index> counts;
  for (int level = 0; level <= finest; ++level)
    counts.push_back(std::max<Index>(Index{64} >> 2 * level, 2));
  return counts;
}

inline void check_counts(std::span<const Index> counts) {
  require(std::ssize(counts) <= max_level + 1, "a batch has at most {} levels, got {}",
          max_level + 1, counts.size());
  for (const Index count : counts) {
    require(count >= 1 && count <= max_batch,
            "a level's samples must number between 1 and {}, got {}", max_batch, count);
  }
}

/// Samples in proportion to √(variance / price), which is the cheapest way to any accuracy.
class Allocation {
 public:
  /// `grain` is what the level's count should be a multiple of.
  void add_level(double variance, double price, Index least, Index grain = 1) {
    levels_.push_back({variance, price, least, grain});
    root_sum_ += std::sqrt(variance * price);
  }

  /// The paper's optimal counts for a mean squared sampling error.
  [[nodiscard]] std::vector<Index> for_error(double squared_error) const {
    return counts(root_sum_ > 0 ? root_sum_ / squared_error : 0, true);
  }

  /// The best counts that cost at most `total`, or the least allowed.
  [[nodiscard]] std::vector<Index> for_price(double total) const {
    if (!(root_sum_ > 0)) return counts(0, false);
    double low = 0;
    double high = 2 * total / root_sum_;
    for (int halving = 0; halving < 40; ++halving) {
      const double middle = (low + high) / 2;
      (price(counts(middle, false)) <= total ? low : high) = middle;
    }
    return counts(low, false);
  }

  [[nodiscard]] double price(std::span<const Index> chosen) const {
    double sum = 0;
    for (std::size_t l = 0; l < chosen.size(); ++l)
      sum += static_cast<double>(chosen[l]) * levels_[l].price;
    return sum;
  }

  [[nodiscard]] double error(std::span<const Index> chosen) const {
    double sum = 0;
    for (std::size_t l = 0; l < chosen.size(); ++l)
      sum += levels_[l].variance / static_cast<double>(chosen[l]);
    return sum;
  }

  [[nodiscard]] double least_price() const { return price(counts(0, false)); }

 private:
  struct Level {
    double variance;
    double price;
    Index least;
    Index grain;
  };

  [[nodiscard]] std::vector<Index> counts(double scale, bool round_upwards) const {
    std::vector<Index> chosen;
    for (const Level& level : levels_) {
      const double ideal = level.variance > 0 ? scale * std::sqrt(level.variance / level.price) : 0;
      const double grains = std::min<double>(ideal, max_batch) / static_cast<double>(level.grain);
      const auto whole = static_cast<Index>(round_upwards ? std::ceil(grains) : std::round(grains));
      chosen.push_back(std::max(whole * level.grain, level.least));
    }
    return chosen;
  }

  std::vector<Level> levels_;
  double root_sum_ = 0;
};

}  // namespace detail

/// The same batch in every step: one count for BSGD, one for each level for MLSGD.
class Fixed {
 public:
  explicit Fixed(std::vector<Index> counts, int coarsest = 0)
      : batch_{.counts = std::move(counts), .coarsest = coarsest} {
    detail::check_counts(batch_.counts);
    detail::require(!batch_.counts.empty() && coarsest >= 0 && batch_.finest() <= max_level,
                    "a batch's levels must lie between 0 and {}, got {} to {}", max_level, coarsest,
                    batch_.finest());
  }

  [[nodiscard]] Next next(const Progress& progress) const {
    // A level that does not fit is refused where the iterate moves to it.
    const Ledger& ledger = progress.ledger;
    if (ledger.finite() && ledger.facts(batch_.finest()).fits() && ledger.price(batch_) > 1) {
      return ledger.steps() == 0 ? Stop::work : ledger.tightest();
    }
    return batch_;
  }

 private:
  Batch batch_;
};

}  // namespace mlsgd
