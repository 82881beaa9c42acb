#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail::site {

/// The lower triangle of a dense matrix, row by row.
class Triangle {
 public:
  explicit Triangle(Index size = 0) : size_(size), values_(size * (size + 1) / 2) {}

  [[nodiscard]] double* row(Index i) { return values_.data() + i * (i + 1) / 2; }
  [[nodiscard]] const double* row(Index i) const { return values_.data() + i * (i + 1) / 2; }

  /// Turns a symmetric matrix into its Cholesky factor, and returns the least pivot. The column of
  /// a pivot that is not above `floor` becomes 0.
  double factorise(double floor) {
    constexpr Index block = 32;  // Rows that stay in the cache while the earlier ones pass.
    double least = HUGE_VAL;
    for (Index first = 0; first < size_; first += block) {
      const Range rows{first, std::min(first + block, size_)};
      for (Index j = 0; j < rows.end; ++j) {
        if (rows.contains(j)) {
          const double pivot = row(j)[j] - dense::dot({row(j), j}, {row(j), j});
          row(j)[j] = pivot > floor ? std::sqrt(pivot) : 0;
          least = std::min(least, pivot);
        }
        const double inverse = row(j)[j] > 0 ? 1 / row(j)[j] : 0;
        for (Index i = std::max(first, j + 1); i < rows.end; ++i)
          row(i)[j] = (row(i)[j] - dense::dot({row(i), j}, {row(j), j})) * inverse;
      }
    }
    return least;
  }

  /// x becomes L⁻¹ x. Its entries before `first` are 0.
  void forwards(std::vector<double>& x, Index first = 0) const {
    for (Index i = first; i < size_; ++i)
      x[i] = (x[i] - dense::dot({row(i) + first, i - first}, {&x[first], i - first})) / row(i)[i];
  }

  /// x becomes L⁻ᵀ x.
  void backwards(std::vector<double>& x) const {
    for (Index i = size_ - 1; i >= 0; --i) {
      x[i] /= row(i)[i];
      dense::add({x.data(), i}, -x[i], {row(i), i});
    }
  }

  /// The block of (L Lᵀ)⁻¹ for the rows from `first` on.
  [[nodiscard]] Triangle inverse_from(Index first) const {
    const Index count = size_ - first;
    std::vector<std::vector<double>> columns(count);
    parallel_for(count, [&](Index j) {
      std::vector<double> unit(size_);
      unit[first + j] = 1;
      forwards(unit, first + j);
      columns[j].assign(unit.begin() + first + j, unit.end());
    });
    Triangle inverse(count);
    parallel_for(count, [&](Index i) {
      for (Index j = 0; j <= i; ++j)
        inverse.row(i)[j] = dense::dot(columns[i], {&columns[j][i - j], count - i});
    });
    return inverse;
  }

 private:
  Index size_;
  std::vector<double> values_;
};

}  // namespace mlsgd::detail::site
