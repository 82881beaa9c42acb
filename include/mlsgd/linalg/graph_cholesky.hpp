#pragma once

#include <mlsgd/linalg/fill.hpp>
#include <mlsgd/linalg/graph_lanes.hpp>

namespace mlsgd::detail::unstructured {

/// How large a factor may be, and still cost less than multigrid does.
struct FactorLimits {
  double products;  ///< For each node and edge.
  double entries;   ///< In all, so that its lanes stay in the cache.

  /// For a few solves with each set-up, and for dozens.
  static constexpr FactorLimits for_a_few() { return {32, 1e5}; }
  static constexpr FactorLimits for_many() { return {400, 4e5}; }

  /// A graph with no wider band is factorised at any size.
  static constexpr Id narrow = 20;
};

/// The pattern of a Cholesky factor of a Laplacian's free nodes.
struct FactorPattern {
  std::vector<Id> nodes;  ///< In the order of elimination.
  Fill fill;
  std::vector<std::pair<Id, Id>> inner;      ///< An edge between free nodes, and its entry.
  std::vector<std::pair<Id, Id>> grounding;  ///< An edge to a fixed node, and its column.

  /// For each entry of the rows: how many columns, from its own on, have the same rows below it.
  /// Stores set the pace, so these update a later column in one pass.
  std::vector<std::uint8_t> alike;
  static constexpr int most_alike = 4;

  static std::optional<FactorPattern> within(const EdgeGraph& graph, const FreeNodes& free,
                                             FactorLimits limits) {
    constexpr double least_entries_for_an_edge = 4;
    if (graph.band() <= FactorLimits::narrow) limits = {HUGE_VAL, HUGE_VAL};
    if (least_entries_for_an_edge * graph.edges() > limits.entries) return {};
    std::vector<Id> number(graph.nodes(), -1), listed;
    EdgeGraph inside;
    for (Id i = 0; i < graph.nodes(); ++i) {
      if (free[i] == 0) continue;
      number[i] = inside.nodes();
      listed.push_back(i);
      for (Id e = graph.start[i]; e < graph.start[i + 1]; ++e) {
        if (free[graph.lower[e]] != 0) inside.lower.push_back(number[graph.lower[e]]);
      }
      inside.start.push_back(static_cast<Id>(inside.lower.size()));
    }
    std::optional<Fill> fill =
        listed.empty() ? Fill{.column_start = {0}}
                       : Fill::within(inside, limits.products * (graph.nodes() + graph.edges()),
                                      limits.entries);
    if (!fill) return {};
    FactorPattern found{{}, std::move(*fill), {}, {}, {}};
    found.find_alike();
    for (const Id k : found.fill.order) {
      number[listed[k]] = static_cast<Id>(found.nodes.size());
      found.nodes.push_back(listed[k]);
    }
    graph.for_each_edge([&](Id e, Id i, Id j) {
      if (free[i] != 0 && free[j] != 0) {
        found.inner.emplace_back(e, found.fill.seats[found.inner.size()].entry);
      } else if (free[i] != 0 || free[j] != 0) {
        found.grounding.emplace_back(e, std::max(number[i], number[j]));
      }
    });
    return found;
  }

 private:
  void find_alike() {
    alike.assign(fill.rows.edges(), 1);
    for (Id k = 0; k < fill.rows.nodes(); ++k) {
      for (Index m = fill.rows.start[k + 1] - 2; m >= fill.rows.start[k]; --m) {
        // A column's later rows are among its parent's, so equal counts mean equal rows.
        const Id parent = fill.column_rows[fill.column_start[fill.rows.lower[m]]];
        if (parent == fill.rows.lower[m + 1] && fill.length_from(m) == fill.length_from(m + 1))
          alike[m] = static_cast<std::uint8_t>(std::min(alike[m + 1] + 1, most_alike));
      }
    }
  }
};

/// A = L D Lᵀ. Eliminating a node leaves a Laplacian, so each pivot is a sum of weights and never a
/// difference: that keeps float accurate at any contrast, and close to a singular problem.
template <LaneValue V>
class GraphCholesky {
 public:
  /// It refers to the pattern.
  explicit GraphCholesky(const FactorPattern& pattern)
      : pattern_(pattern),
        size_(std::ssize(pattern.nodes)),
        entries_(pattern.fill.rows.edges()),
        pivots_(size_),
        inverse_pivots_(size_),
        shifts_(size_),
        work_(size_) {}

  /// Column by column, each from the earlier ones that have an entry in its row.
  MLSGD_GRAPH_KERNEL void factor(const Laplacian<V>& a) {
    V *const entries = entries_.data(), *const shifts = shifts_.data(),
             *const column = work_.data();
    const Fill& fill = pattern_.fill;
    const Id *const start = fill.column_start.data(), *const rows = fill.column_rows.data();
    std::fill_n(entries, entries_.size(), V{});
    for (Index k = 0; k < size_; ++k) shifts[k] = a.shift(pattern_.nodes[k]);
    for (const auto& [edge, entry] : pattern_.inner) entries[entry] = a.weights[edge];
    for (const auto& [edge, k] : pattern_.grounding) shifts[k] += a.weights[edge];
    for (Index k = 0; k < size_; ++k) {
      const Index begin = start[k], end = start[k + 1];
      for (Index e = begin; e < end; ++e) column[rows[e]] = entries[e];
      V pivot = shifts[k];
      for (Index m = fill.rows.start[k], last = fill.rows.start[k + 1]; m < last;) {
        switch (pattern_.alike[m]) {
          case 1:
            pivot += update<1>(m);
            break;
          case 2:
            pivot += update<2>(m);
            break;
          case 3:
            pivot += update<3>(m);
            break;
          default:
            pivot += update<FactorPattern::most_alike>(m);
        }
        m += pattern_.alike[m];
      }
      shifts[k] = pivot;
      for (Index e = begin; e < end; ++e) pivot += column[rows[e]];
      const V inverse = inverse_pivots_[k] = 1.F / (pivots_[k] = pivot);
      for (Index e = begin; e < end; ++e) entries[e] = column[rows[e]] * inverse;
    }
  }

  /// The first half of a solve. Returns b · A⁻¹ b.
  MLSGD_GRAPH_KERNEL PerLane<V> forward(const V* b) {
    V* const y = work_.data();
    const V* const entries = entries_.data();
    const Id *const start = pattern_.fill.rows.start.data(),
                    *const columns = pattern_.fill.rows.lower.data(),
                    *const places = pattern_.fill.entries.data();
    NodeSum<V> energy;
    for (Index k = 0; k < size_; ++k) {
      V even = b[pattern_.nodes[k]], odd{};
      Index m = start[k];
      const Index last = start[k + 1] - 1;
      for (; m < last; m += 2) {
        even += entries[places[m]] * y[columns[m]];
        odd += entries[places[m + 1]] * y[columns[m + 1]];
      }
      if (m == last) even += entries[places[m]] * y[columns[m]];
      y[k] = even + odd;
      energy.add(k, y[k] * y[k] * inverse_pivots_[k]);
    }
    return energy.total();
  }

  /// The second half. Leaves the fixed nodes of x as they are.
  MLSGD_GRAPH_KERNEL void backward(V* x) {
    V* const y = work_.data();
    const V* const entries = entries_.data();
    const Id *const start = pattern_.fill.column_start.data(), *const rows =
                                                                   pattern_.fill.column_rows.data();
    for (Index k = size_ - 1; k >= 0; --k) {
      V even = y[k] * inverse_pivots_[k], odd{};
      Index e = start[k + 1] - 1;
      for (const Index first = start[k]; e > first; e -= 2)
        even += entries[e] * y[rows[e]], odd += entries[e - 1] * y[rows[e - 1]];
      if (e == start[k]) even += entries[e] * y[rows[e]];
      x[pattern_.nodes[k]] = y[k] = even + odd;
    }
  }

 private:
  /// Adds so many earlier columns, from entry m of the rows on, to the one in work. Returns what
  /// they add to its shift.
  template <int Count>
  MLSGD_INLINE V update(Index m) {
    const Fill& fill = pattern_.fill;
    std::array<const V*, Count> from;
    std::array<V, Count> weights;
    V shift{};
    for (int c = 0; c < Count; ++c) {
      from[c] = entries_.data() + fill.entries[m + c];
      weights[c] = *from[c] * pivots_[fill.rows.lower[m + c]];
      shift += *from[c] * shifts_[fill.rows.lower[m + c]];
    }
    const Id* const rows = fill.column_rows.data() + fill.entries[m];
    V* const column = work_.data();
    for (Index e = 1, length = fill.length_from(m); e < length; ++e) {
      V sum = column[rows[e]];
      for (int c = 0; c < Count; ++c) sum += weights[c] * from[c][e];
      column[rows[e]] = sum;
    }
    return shift;
  }

  const FactorPattern& pattern_;
  Index size_;
  Buffer<V> entries_;  ///< Those of -L.
  Buffer<V> pivots_, inverse_pivots_;
  Buffer<V> shifts_;  ///< Each node's, when it is eliminated.
  Buffer<V> work_;
};

}  // namespace mlsgd::detail::unstructured
