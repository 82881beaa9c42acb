#pragma once

#include <mlsgd/fields/site/correlation.hpp>
#include <mlsgd/fields/site/rows.hpp>
#include <mlsgd/mesh/point_tree.hpp>

namespace mlsgd::detail::site {

/// Finds the law of a field of variance 1 at a point, given its values at some neighbours.
class Regression {
 public:
  /// A rank from `readings` on has its value `gap` places later. It refers to the correlation.
  Regression(const Correlation& correlation, Index gap, Index readings)
      : correlation_(correlation), gap_(gap), readings_(readings) {}

  [[gnu::hot]] void add_row(const PointTree& tree, PointTree::Search search, Rows& rows) {
    // A neighbour that the nearer ones determine adds only rounding.
    constexpr double least_pivot = 1e-7, spacing = 0.3;
    search.squared_reach = correlation_.squared_reach;
    search.spacing = spacing;
    tree.find(search, found_);
    auto& neighbours = found_.neighbours;
    const Index stride = std::ssize(neighbours);
    factor_.resize(stride * stride);
    weights_.resize(stride);
    Index count = 0;
    double variance = 1;
    for (Index k = 0; k < stride && variance > 0; ++k) {
      const PointTree::Neighbour next = neighbours[count] = neighbours[k];
      double* const row = &factor_[count * stride];
      for (Index j = 0; j < count; ++j)
        row[j] = correlation_(squared_distance(next.x, neighbours[j].x));
      double pivot = 1, weight = correlation_(next.squared_distance);
      // Above the diagonal the factor is mirrored, so that each step runs along a row.
      for (Index j = 0; j < count; ++j) {
        const double* const column = &factor_[j * stride];
        const double entry = row[j] *= column[j];
        for (Index i = j + 1; i < count; ++i) row[i] -= entry * column[i];
        pivot -= entry * entry;
        weight -= entry * weights_[j];
      }
      if (pivot < least_pivot) continue;
      for (Index j = 0; j < count; ++j) factor_[j * stride + count] = row[j];
      row[count] = 1 / std::sqrt(pivot);
      weights_[count] = weight * row[count];
      variance -= weights_[count] * weights_[count];
      ++count;
    }
    links_.resize(count);
    for (Index i = count - 1; i >= 0; --i) {
      const double weight = weights_[i] * factor_[i * stride + i];
      for (Index j = 0; j < i; ++j) weights_[j] -= factor_[i * stride + j] * weight;
      const Index rank = neighbours[i].rank;
      links_[i] = {static_cast<Id>(rank < readings_ ? rank : rank + gap_),
                   static_cast<float>(weight)};
    }
    rows.add(std::sqrt(std::max(variance, 0.0)), links_);
  }

 private:
  const Correlation& correlation_;
  Index gap_, readings_;
  PointTree::Found found_;
  std::vector<double> factor_;  ///< Cholesky's, with the inverse of its diagonal.
  std::vector<double> weights_;
  std::vector<Rows::Link> links_;
};

}  // namespace mlsgd::detail::site
