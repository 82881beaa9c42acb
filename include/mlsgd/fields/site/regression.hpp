#pragma once

#include <mlsgd/fields/site/kriging.hpp>
#include <mlsgd/mesh/point_tree.hpp>

namespace mlsgd::detail::site {

/// Finds the law of a field of variance 1 at a point, given its values at earlier ones. Among the
/// nearest it takes the most telling in turn, until what is left is independent of them all.
class Regression {
  using Doubles = simd::Doubles;
  static constexpr Index step = simd::width / 2;

 public:
  /// A rank beyond the readings has its value `gap` places later. It refers to the first two.
  Regression(const Kriging& kriging, const PointTree& tree, int dimension, Index gap)
      : correlation_(kriging.correlation),
        tree_(tree),
        dimension_(dimension),
        readings_(kriging.count()),
        exact_(readings_ - kriging.noisy()),
        gap_(gap),
        of_exact_(std::min(kriging.nugget, nugget)) {}

  [[gnu::hot]] void add_row(const Point<3>& x, Index rank, Rows& rows) {
    tree_.find({x, 1, rank, correlation_.squared_reach}, found_);
    const auto& pool = found_.neighbours;
    if (pool.empty()) return rows.add(1, {});
    if (pool[0].squared_distance <= same_place) return rows.add(0, std::array{link_to(0, 1)});
    tree_.find_spread({x, candidates(1 - correlation_(pool[0].squared_distance), rank - readings_),
                       rank, correlation_.squared_reach * (is_smooth() ? 4 : 1)},
                      found_);

    size_ = round_up(std::ssize(pool), step);
    factor_.resize(size_ * size_);
    covariances_.assign(size_, 0);
    variances_.assign(size_, 1 + nugget);
    for (Index k = 0; k < std::ssize(pool); ++k)
      covariances_[k] = correlation_(pool[k].squared_distance), variances_[k] = 1 + nugget_of(k);
    chosen_.clear(), weights_.clear();
    variance_ = 1;
    for (Index next = 0; next >= 0; next = most_telling()) take(next);

    links_.resize(chosen_.size());
    for (Index i = std::ssize(chosen_) - 1; i >= 0; --i) {
      const double weight = weights_[i] / factor_[i * size_ + chosen_[i]];
      for (Index j = 0; j < i; ++j) weights_[j] -= factor_[j * size_ + chosen_[i]] * weight;
      links_[i] = link_to(chosen_[i], weight);
    }
    rows.add(std::sqrt(std::max(variance_, 0.0)), links_);
  }

 private:
  /// Keeps a smooth field's weights from amplifying what earlier rows have left out.
  static constexpr double nugget = 1e-6;
  static constexpr double same_place = 1e-22;

  /// Nothing was left out of an exact reading, and close ones tell of a smooth field's slopes.
  [[nodiscard]] double nugget_of(Index neighbour) const {
    return found_.neighbours[neighbour].rank < exact_ ? of_exact_ : nugget;
  }

  /// Near points then screen far ones less.
  [[nodiscard]] bool is_smooth() const { return correlation_.smoothness > 2; }

  /// Errors are in proportion to the variance that a point adds. Those of the first reach furthest.
  [[nodiscard]] Index candidates(double unexplained, Index number) const {
    constexpr std::array<Index, 3> unit = {4, 8, 16}, first_points = {64, 600, 2500};
    constexpr Index most = 384;
    const Index more = is_smooth() ? 2 : 1;
    const Index units = number < more * first_points[dimension_ - 1] ? 12 * more
                        : unexplained < 0.02                         ? 2
                        : unexplained < 0.06                         ? 3
                                                                     : 5;
    return std::min(units * more * unit[dimension_ - 1], most);
  }

  [[nodiscard]] Rows::Link link_to(Index neighbour, double weight) const {
    const Index rank = found_.neighbours[neighbour].rank;
    return {static_cast<Id>(rank < readings_ ? rank : rank + gap_), static_cast<float>(weight)};
  }

  /// -1 once no more is needed. Rows come in groups of links, so one is filled up.
  [[nodiscard]] Index most_telling() const {
    const double covariance_left = is_smooth() ? 1e-4 : 1e-3, share_gained = 10 * covariance_left;
    Index best = -1;
    double square = 0, variance = 1, largest = 0;
    for (Index k = 0; k < size_; ++k) {
      const double own = covariances_[k] * covariances_[k];
      if (own * variance > square * variances_[k]) best = k, square = own, variance = variances_[k];
      largest = std::max(largest, own);
    }
    const bool suffices = largest < covariance_left * covariance_left &&
                          square < share_gained * variance * std::max(variance_, nugget);
    return suffices && chosen_.size() % Rows::group == 0 ? -1 : best;
  }

  /// One more column of a Cholesky factor of all candidates.
  void take(Index next) {
    const auto& pool = found_.neighbours;
    const Index count = std::ssize(chosen_);
    double* const column = &factor_[count * size_];
    for (Index k = 0; k < size_; ++k)
      column[k] =
          k < std::ssize(pool) ? correlation_(squared_distance(pool[k].x, pool[next].x)) : 0;
    column[next] += nugget_of(next);
    const double inverse = 1 / std::sqrt(variances_[next]), weight = covariances_[next] * inverse;
    const Doubles least = simd::broadcast(of_exact_ / 2);
    for (Index k = 0; k < size_; k += step) {
      Doubles entries = simd::load(column + k);
      for (Index j = 0; j < count; ++j)
        entries -= factor_[j * size_ + next] * simd::load(&factor_[j * size_ + k]);
      entries *= inverse;
      const Doubles left = simd::load(&variances_[k]) - entries * entries;
      simd::store(column + k, entries);
      simd::store(&variances_[k], left > least ? left : least);
      simd::store(&covariances_[k], simd::load(&covariances_[k]) - weight * entries);
    }
    chosen_.push_back(next), weights_.push_back(weight);
    for (const Index k : chosen_) covariances_[k] = 0;
    variance_ -= weight * weight;
  }

  const Correlation& correlation_;
  const PointTree& tree_;
  int dimension_;
  Index readings_, exact_, gap_, size_ = 0;
  double of_exact_;  ///< Their nugget.
  PointTree::Found found_;
  /// Of the point, of each candidate, and between the two: all given those that were chosen.
  double variance_ = 1;
  std::vector<double> variances_, covariances_;
  std::vector<double> factor_, weights_;
  std::vector<Index> chosen_;
  std::vector<Rows::Link> links_;
};

}  // namespace mlsgd::detail::site
