#pragma once

#include <mlsgd/core/estimate.hpp>
#include <mlsgd/optimize/constrained/secants.hpp>

namespace mlsgd::detail {

/// Gaussian elimination with row pivoting. A pivot of 0 gives an unknown of 0.
class PivotedLu {
 public:
  PivotedLu() = default;
  explicit PivotedLu(std::vector<Vector> rows) : rows_(std::move(rows)), swaps_(rows_.size()) {
    const Index size = std::ssize(rows_);
    for (Index k = 0; k < size; ++k) {
      swaps_[k] = std::max_element(rows_.begin() + k, rows_.end(),
                                   [k](const Vector& a, const Vector& b) {
                                     return std::abs(a[k]) < std::abs(b[k]);
                                   }) -
                  rows_.begin();
      rows_[k].swap(rows_[swaps_[k]]);
      if (rows_[k][k] == 0) rows_[k][k] = unlimited;
      for (Index r = k + 1; r < size; ++r) {
        rows_[r][k] /= rows_[k][k];
        dense::add({rows_[r].data() + k + 1, size - k - 1}, -rows_[r][k],
                   {rows_[k].data() + k + 1, size - k - 1});
      }
    }
  }

  [[nodiscard]] Vector solve(Vector x) const {
    const Index size = x.size();
    for (Index k = 0; k < size; ++k) std::swap(x[k], x[swaps_[k]]);
    for (Index k = 0; k < size; ++k) x[k] -= dense::dot({rows_[k].data(), k}, {x.data(), k});
    for (Index k = size - 1; k >= 0; --k)
      x[k] = (x[k] - dense::dot({rows_[k].data() + k + 1, size - k - 1},
                                {x.data() + k + 1, size - k - 1})) /
             rows_[k][k];
    return x;
  }

 private:
  std::vector<Vector> rows_;
  std::vector<Index> swaps_;
};

/// Solves (H + diag(stiffness)) d + Aᵀ y = f and A d - diag(softness) y = h, with H the Hessian's
/// columns alone. It eliminates the
/// longer of d and y, so that both many rows and a large field cost time in proportion.
class SaddleSystem {
 public:
  /// It refers to both.
  SaddleSystem(const LowRankMatrix& hessian, const std::vector<Vector>& normals, Index size)
      : hessian_(hessian), rows_(std::ssize(normals)) {
    for (const Vector& normal : normals) columns_.push_back(&normal);
    for (const Vector& column : hessian.columns) columns_.push_back(&column);
    if (size > std::ssize(columns_)) return;
    by_entry_.assign(size, Vector(std::ssize(columns_)));
    for (Index k = 0; k < std::ssize(columns_); ++k) {
      for (Index i = 0; i < size; ++i) by_entry_[i][k] = (*columns_[k])[i];
    }
  }

  void factorise(const Vector& stiffness, const Vector& softness) {
    const Index count = std::ssize(columns_);
    weights_.resize(count);
    for (Index k = 0; k < count; ++k)
      weights_[k] = k < rows_ ? 1 / softness[k] : hessian_.signs[k - rows_];
    inverse_.resize(stiffness.size());
    for (Index i = 0; i < inverse_.size(); ++i) inverse_[i] = 1 / stiffness[i];

    const bool dual = by_entry_.empty();
    const Index size = dual ? count : inverse_.size();
    const auto vector = [&](Index k) -> const Vector& {
      return dual ? *columns_[k] : by_entry_[k];
    };
    std::vector<Vector> matrix(size, Vector(size));
    for (Index a = 0; a < size; ++a) {
      const Vector weighted = dense::product(vector(a), dual ? inverse_ : weights_);
      for (Index b = 0; b <= a; ++b) matrix[a][b] = matrix[b][a] = dense::dot(weighted, vector(b));
      matrix[a][a] += 1 / (dual ? weights_ : inverse_)[a];
    }
    factors_ = PivotedLu(std::move(matrix));
  }

  /// Returns d and y.
  [[nodiscard]] std::array<Vector, 2> solve(Vector f, Vector h) const {
    if (!by_entry_.empty()) {
      for (Index k = 0; k < rows_; ++k) dense::add(f, weights_[k] * h[k], *columns_[k]);
      Vector d = factors_.solve(std::move(f));
      for (Index k = 0; k < rows_; ++k) h[k] = weights_[k] * (dense::dot(*columns_[k], d) - h[k]);
      return {std::move(d), std::move(h)};
    }
    const Vector free = dense::product(f, inverse_);
    Vector y(weights_.size());
    for (Index k = 0; k < y.size(); ++k)
      y[k] = dense::dot(*columns_[k], free) - (k < rows_ ? h[k] : 0);
    y = factors_.solve(std::move(y));
    for (Index k = 0; k < y.size(); ++k) dense::add(f, -y[k], *columns_[k]);
    return {dense::product(f, inverse_), dense::copy_of({y.data(), rows_})};
  }

 private:
  const LowRankMatrix& hessian_;
  Index rows_;
  std::vector<const Vector*> columns_;
  std::vector<Vector> by_entry_;
  Vector weights_, inverse_;
  PivotedLu factors_;
};

}  // namespace mlsgd::detail
