#pragma once

#include <mlsgd/core/estimate.hpp>
#include <mlsgd/optimize/constrained/secants.hpp>
#include <mlsgd/optimize/constrained/skyline.hpp>

namespace mlsgd::detail {

/// Solves (H + diag(stiffness)) d + Aᵀ y = f and A d - diag(softness) y = h, with H the Hessian's
/// columns alone.
///
/// Narrow rows are eliminated into the normal equations, which then keep their band: an output in
/// time feels only the periods shortly before it. The other rows and H's columns follow by their
/// Schur complement (Nocedal and Wright, 16.2). So a large field, many rows and many periods each
/// cost time in proportion. The complement needs no pivoting, since H stays positive definite with
/// each further column.
class SaddleSystem {
 public:
  /// It refers to both.
  SaddleSystem(const LowRankMatrix& hessian, const std::vector<Vector>& normals, Index size)
      : hessian_(hessian) {
    for (const Vector& normal : normals) rows.emplace_back(normal);
    const std::array widths{Index{0}, size / 2, size};
    const Index widest = *std::min_element(widths.begin(), widths.end(), [&](Index a, Index b) {
      return operations(a, size) < operations(b, size);
    });
    std::vector<Index> firsts(size);
    std::iota(firsts.begin(), firsts.end(), 0);
    for (Index k = 0; k < std::ssize(rows); ++k) {
      const Range own = rows[k].entries;
      (own.size() <= widest ? narrow_ : wide_).push_back(k);
      if (own.size() > widest) columns_.push_back(&normals[k]);
      for (Index i = own.begin; i < own.end && own.size() <= widest; ++i)
        firsts[i] = std::min(firsts[i], own.begin);
    }
    for (const Vector& column : hessian.columns) columns_.push_back(&column);
    band_ = Skyline(std::move(firsts));
    complement_ = Skyline(std::vector<Index>(columns_.size()));
  }

  std::vector<TrimmedRow> rows;

  void factorise(Vector stiffness, const Vector& softness) {
    softness_ = softness;
    band_.clear();
    for (const Index k : narrow_) band_.add_square(rows[k], 1 / softness[k], stiffness);
    band_.factorise(std::move(stiffness));
    const Index count = std::ssize(columns_), wide = std::ssize(wide_);
    Vector diagonal = band_.project(columns_, complement_);
    for (Index a = 0; a < count; ++a)
      diagonal[a] += a < wide ? softness[wide_[a]] : hessian_.signs[a - wide];
    complement_.factorise(std::move(diagonal));
  }

  /// Returns d and y.
  [[nodiscard]] std::array<Vector, 2> solve(Vector f, Vector h) const {
    for (const Index k : narrow_) rows[k].add_to(f, h[k] / softness_[k]);
    const Vector free = band_.solve(f);
    Vector y(std::ssize(columns_));
    for (Index a = 0; a < y.size(); ++a)
      y[a] = dense::dot(*columns_[a], free) - (a < std::ssize(wide_) ? h[wide_[a]] : 0);
    y = complement_.solve(std::move(y));
    for (Index a = 0; a < y.size(); ++a) dense::add(f, -y[a], *columns_[a]);
    Vector d = band_.solve(std::move(f));
    for (Index a = 0; a < std::ssize(wide_); ++a) h[wide_[a]] = y[a];
    for (const Index k : narrow_) h[k] = (rows[k].dot(d) - h[k]) / softness_[k];
    return {std::move(d), std::move(h)};
  }

 private:
  /// Roughly, if the rows up to this width are the narrow ones.
  [[nodiscard]] double operations(Index widest, Index size) const {
    double sum = 0, band = 0, wide = static_cast<double>(hessian_.columns.size());
    for (const TrimmedRow& row : rows) {
      const auto width = static_cast<double>(row.entries.size());
      if (row.entries.size() <= widest) sum += width * width, band = std::max(band, width);
      wide += row.entries.size() <= widest ? 0 : 1;
    }
    return sum + static_cast<double>(size) * (band + wide) * (band + wide) + wide * wide * wide;
  }

  const LowRankMatrix& hessian_;
  std::vector<Index> narrow_, wide_;
  std::vector<const Vector*> columns_;  ///< The wide rows, and the Hessian's.
  Vector softness_;
  Skyline band_, complement_;
};

}  // namespace mlsgd::detail
