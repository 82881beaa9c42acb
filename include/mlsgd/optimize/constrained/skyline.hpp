#pragma once

#include <mlsgd/core/dense.hpp>
#include <numeric>
#include <span>
#include <utility>

namespace mlsgd::detail {

/// A vector without the negligible entries at its two ends. It refers to the vector.
struct TrimmedRow {
  explicit TrimmedRow(const Vector& whole) : entries{0, whole.size()} {
    constexpr double negligible = 1e-6;  // Of the largest. A solve resolves less.
    const double least = negligible * dense::largest_magnitude(whole);
    while (!entries.empty() && std::abs(whole[entries.begin]) <= least) ++entries.begin;
    while (!entries.empty() && std::abs(whole[entries.end - 1]) <= least) --entries.end;
    values = whole.data() + entries.begin;
  }

  Range entries;
  const double* values;

  [[nodiscard]] double dot(const Vector& x) const {
    return dense::dot({values, entries.size()}, {x.data() + entries.begin, entries.size()});
  }
  void add_to(Vector& x, double factor) const {
    dense::add({x.data() + entries.begin, entries.size()}, factor, {values, entries.size()});
  }
};

/// A symmetric matrix whose rows are stored from their first entry to the diagonal, and
/// then its factors L D Lᵀ, which fill no more (Jennings, 1966). Eigen has no such format.
class Skyline {
 public:
  Skyline() = default;
  explicit Skyline(std::vector<Index> firsts) : firsts_(std::move(firsts)), ends_(firsts_.size()) {
    Index count = 0;
    for (Index i = 0; i < size(); ++i) ends_[i] = count += i - firsts_[i];
    below_.resize(count);
  }

  /// So many entries of a row, before its diagonal.
  dense::Write last(Index i, Index count) { return {below_.data() + ends_[i] - count, count}; }
  void clear() { std::fill(below_.begin(), below_.end(), 0.0); }

  /// Adds weight × row rowᵀ, to this and to its diagonal.
  void add_square(const TrimmedRow& row, double weight, Vector& diagonal) {
    for (Index k = 0; k < row.entries.size(); ++k) {
      const Index i = row.entries.begin + k;
      const double factor = weight * row.values[k];
      double* const entries = last(i, k).data;
      Index j = 0;
      for (constexpr Index step = simd::width / 2; j + step <= k; j += step)
        simd::store(entries + j, simd::load(entries + j) + factor * simd::load(row.values + j));
      for (; j < k; ++j) entries[j] += factor * row.values[j];
      diagonal[i] += factor * row.values[k];
    }
  }

  /// A pivot that rounding has used up gives an unknown of 0, as is usual at an interior point.
  void factorise(Vector diagonal) {
    constexpr double rounding = 1e-15;
    diagonal_ = std::move(diagonal);
    for (Index i = 0; i < size(); ++i) {
      const Index first = firsts_[i];
      double* const row = last(i, i - first).data;
      for (Index j = first; j < i; ++j) {
        const Index common = j - std::max(first, firsts_[j]);
        row[j - first] -= dense::dot({row + (j - first - common), common}, read(j, common));
      }
      double pivot = diagonal_[i];
      for (Index j = first; j < i; ++j) {
        const double scaled = row[j - first] * diagonal_[j];
        pivot -= scaled * std::exchange(row[j - first], scaled);
      }
      diagonal_[i] = std::abs(pivot) > rounding * std::abs(diagonal_[i]) ? 1 / pivot : 0;
    }
  }

  [[nodiscard]] Vector solve(Vector x) const {
    for (Index i = 0; i < size() && !below_.empty(); ++i)
      x[i] -= dense::dot(read(i, i - firsts_[i]), {x.data() + firsts_[i], i - firsts_[i]});
    dense::multiply(x, x, diagonal_);
    for (Index i = size() - 1; i >= 0 && !below_.empty(); --i)
      dense::add({x.data() + firsts_[i], i - firsts_[i]}, -x[i], read(i, i - firsts_[i]));
    return x;
  }

  /// Cᵀ A⁻¹ C for these columns, from the factors. It goes into a full matrix, but for the
  /// diagonal, which is returned. The rows are taken in runs that are not coupled, to stay in the
  /// cache.
  Vector project(std::span<const Vector* const> columns, Skyline& full) const {
    constexpr Index usual_run = 256;
    const Index count = std::ssize(columns);
    Vector diagonal = dense::filled(count, 0);
    full.clear();
    std::vector<Panel> halves;
    for (Index begin = size(), end = size(); begin > 0 && count > 0; end = begin) {
      begin = std::max<Index>(end - usual_run, 0);
      for (Index i = end - 1; i >= begin && !below_.empty(); --i)
        begin = std::min(begin, firsts_[i]);
      const Index rows = end - begin;
      halves.assign(rows * round_up(count, panel) / panel, Panel{});
      for (Index first = 0; first < count; first += panel) {
        Panel* const own = &halves[first / panel * rows];
        substitute(columns.subspan(first, std::min(panel, count - first)), {begin, end}, own);
        for (Index earlier = 0; earlier <= first; earlier += panel) {
          for (Index a = first; a < std::min(first + panel, count); a += together) {
            const auto sums =
                products(own, a - first, &halves[earlier / panel * rows], {begin, end});
            for (Index row = a; row < std::min(a + together, count); ++row) {
              for (Index b = earlier; b < std::min(earlier + panel, row + 1); ++b)
                (b < row ? full.last(row, row).data[b] : diagonal[row]) +=
                    sums[row - a][b - earlier];
            }
          }
        }
      }
    }
    return diagonal;
  }

 private:
  static constexpr Index lanes = simd::width / 2, panel = 2 * lanes, together = 4;
  using Panel = std::array<double, panel>;  ///< One row of some columns.

  /// L⁻¹ times a few columns.
  void substitute(std::span<const Vector* const> columns, Range rows, Panel* out) const {
    for (Index i = rows.begin; i < rows.end; ++i) {
      double* const own = out[i - rows.begin].data();
      for (std::size_t c = 0; c < columns.size(); ++c) own[c] = (*columns[c])[i];
      auto left = simd::load(own), right = simd::load(own + lanes);
      for (Index j = firsts_[i]; j < i; ++j) {
        const double factor = below_[ends_[i] - (i - j)];
        left -= factor * simd::load(out[j - rows.begin].data());
        right -= factor * simd::load(out[j - rows.begin].data() + lanes);
      }
      simd::store(own, left), simd::store(own + lanes, right);
    }
  }

  /// Of some columns of one panel with all of another, weighted by D⁻¹.
  [[nodiscard]] std::array<Panel, together> products(const Panel* one, Index first,
                                                     const Panel* other, Range rows) const {
    std::array<decltype(simd::load(diagonal_.data())), together> left{}, right{};
    for (Index i = 0; i < rows.size(); ++i) {
      const double weight = diagonal_[rows.begin + i];
      const auto low = weight * simd::load(other[i].data()),
                 high = weight * simd::load(other[i].data() + lanes);
#pragma GCC unroll 4
      for (Index k = 0; k < together; ++k)
        left[k] += one[i][first + k] * low, right[k] += one[i][first + k] * high;
    }
    std::array<Panel, together> sums{};
    for (Index k = 0; k < together; ++k)
      simd::store(sums[k].data(), left[k]), simd::store(sums[k].data() + lanes, right[k]);
    return sums;
  }

  [[nodiscard]] Index size() const { return std::ssize(firsts_); }
  [[nodiscard]] dense::Read read(Index i, Index count) const {
    return {below_.data() + ends_[i] - count, count};
  }

  std::vector<Index> firsts_, ends_;
  std::vector<double> below_;
  Vector diagonal_;  ///< The inverse of D.
};

}  // namespace mlsgd::detail
