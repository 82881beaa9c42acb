#pragma once

#include <mlsgd/linalg/blocks/matrix.hpp>

namespace mlsgd::detail::blocks {

/// A = L D U among the free components, with pivoting only within a block. A pivot that rounding
/// could have made, as the last of a singular matrix is, becomes NaN.
template <Number V, int C>
class Factors {
  using Square = Block<V, C, C>;
  using Node = Block<V, C>;

 public:
  /// It refers to the fill.
  Factors(const Fill& fill, bool symmetric)
      : fill_(&fill),
        symmetric_(symmetric),
        nodes_(fill.rows.nodes()),
        lower_(fill.rows.edges()),
        upper_(symmetric ? 0 : lower_.size()),
        inverses_(nodes_),
        row_(nodes_),
        column_(nodes_),
        work_(nodes_) {}

  void factor(const Matrix<V, C>& a) {
    Square *const lower = lower_.data(), *const upper = symmetric_ ? lower : upper_.data();
    for (Buffer<Square>* part : {&lower_, &upper_})
      std::memset(part->data(), 0, part->size() * sizeof(Square));
    for (Id e = 0; e < a.pattern->graph.edges(); ++e) {
      const auto [entry, flipped] = fill_->seats[e];
      upper[entry] = Square{} - (flipped ? a.below[e].transposed() : a.above()[e]);
      lower[entry] = Square{} - (flipped ? a.above()[e].transposed() : a.below[e]);
    }
    a.find_diagonal(row_.data());
    for (Id i = 0; i < nodes_; ++i) inverses_[i] = row_[fill_->order[i]];
    for (Id i = 0; i < nodes_; ++i) {
      const Held held = a.pattern->held[fill_->order[i]];
      const Square pivot = symmetric_ ? eliminate<true>(i) : eliminate<false>(i);
      const Square inverse = free_inverse(pivot, held), growth = inverse * inverses_[i];
      V most{};
      for (int c = 0; c < C; ++c) most = larger(most, magnitude(growth(c, c)));
      inverses_[i] = inverse * (most < all<V>(most_growth) ? all<V>(1) : all<V>(NAN));
    }
  }

  void transpose() {
    std::swap(lower_, upper_);
    for (Id i = 0; C > 1 && i < nodes_; ++i) inverses_[i] = inverses_[i].transposed();
  }

  void solve(const Node* b, Node* x) {
    const Id *const start = fill_->column_start.data(), *const rows = fill_->column_rows.data();
    const Id* const order = fill_->order.data();
    const Square *const lower = lower_.data(), *const upper = symmetric_ ? lower : upper_.data();
    Node* const y = work_.data();
    for (Id j = 0; j < nodes_; ++j) y[j] = b[order[j]];
    for (Id j = 0; j < nodes_; ++j) {
      const Node own = y[j];
      for (Id e = start[j], end = start[j + 1]; e < end; ++e) y[rows[e]] -= lower[e] * own;
    }
    for (Id j = nodes_ - 1; j >= 0; --j) {
      Node sum = inverses_[j] * y[j];
      for (Id e = start[j + 1] - 1, end = start[j]; e >= end; --e)
        sum -= upper[e].transposed() * y[rows[e]];
      x[order[j]] = y[j] = sum;
    }
  }

 private:
  static constexpr double most_growth = std::same_as<V, double> ? 1e12 : 1e5;

  /// Finds row i of L and column i of U from the earlier ones, and returns the pivot.
  template <bool Symmetric>
  Square eliminate(Id i) {
    const Id *const start = fill_->column_start.data(), *const rows = fill_->column_rows.data();
    const Id *const left = fill_->rows.lower.data(), *const entries = fill_->entries.data();
    const Id first = fill_->rows.start[i], last = fill_->rows.start[i + 1];
    Square *const lower = lower_.data(), *const upper = Symmetric ? lower : upper_.data();
    Square *const row = row_.data(), *const column = Symmetric ? row : column_.data();
    for (Id e = first; e < last; ++e) {
      column[left[e]] = upper[entries[e]];
      row[left[e]] = lower[entries[e]];
    }
    Square pivot = inverses_[i];
    for (Id e = first; e < last; ++e) {
      const Id j = left[e], own = entries[e];
      const Square in_row = row[j], in_column = column[j];
      for (Id k = start[j]; k < own; ++k) {
        row[rows[k]] -= in_row * upper[k].transposed();
        if constexpr (!Symmetric) column[rows[k]] -= in_column * lower[k].transposed();
      }
      if constexpr (!Symmetric) upper[own] = in_column * inverses_[j].transposed();
      lower[own] = in_row * inverses_[j];
      pivot -= lower[own] * in_column.transposed();
    }
    return pivot;
  }

  const Fill* fill_;
  bool symmetric_;
  Id nodes_;
  Buffer<Square> lower_, upper_;  ///< The columns of L, and the rows of U with transposed blocks.
  Buffer<Square> inverses_;       ///< Of D.
  Buffer<Square> row_, column_;
  Buffer<Node> work_;
};

}  // namespace mlsgd::detail::blocks
