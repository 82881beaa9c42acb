#pragma once

#include <mlsgd/linalg/piece_layout.hpp>

namespace mlsgd::detail::unstructured {

/// Calls `add(column, item)` for each entry in the row of a node.
template <class Item>
using RowEntries = Callback<Id, Callback<Id, Item>>;

template <int... Lane>
MLSGD_INLINE simd::Floats gathered(const float* v, const Id* at,
                                   std::integer_sequence<int, Lane...> /*lanes*/) {
  return simd::Floats{v[at[Lane]]...};
}

/// v at a vector of places. Single loads are as fast as the processors' own gathers, or faster.
MLSGD_INLINE simd::Floats gathered(const float* v, const Id* at) {
  return gathered(v, at, std::make_integer_sequence<int, simd::width>{});
}

/// The sparse rows of a rank's blocks, stored a vector of entries at a time (sliced ELLPACK).
template <class Item>
class PieceRows {
 public:
  PieceRows() = default;

  /// Rows shorter than their block's longest are filled up with `nothing`.
  [[gnu::cold]] PieceRows(const PieceLayout& layout, RowEntries<Item> entries, Item nothing)
      : first_(layout.blocks(layout.own).begin), start_(layout.blocks(layout.own).size() + 1) {
    const auto for_each_row = [&](Callback<Index, int, Id> visit) {
      parallel_for(layout.own.size(), [&](Index k) {
        const Range blocks = layout.blocks({layout.own.begin + k, layout.own.begin + k + 1});
        for (Index slot = blocks.begin * simd::width; slot < blocks.end * simd::width; ++slot) {
          if (layout.node_at[slot] != PieceLayout::none)
            visit(slot / simd::width - first_, slot % simd::width, layout.node_at[slot]);
        }
      });
    };
    for_each_row([&](Index block, int, Id node) {
      Id count = 0;
      entries(node, [&](Id, Item) { ++count; });
      start_[block + 1] = std::max(start_[block + 1], count);
    });
    std::partial_sum(start_.begin(), start_.end(), start_.begin());
    columns_.assign(size(), PieceLayout::none);
    items.assign(size(), nothing);
    for_each_row([&](Index block, int lane, Id node) {
      Index at = Index{start_[block]} * simd::width + lane;
      entries(node, [&](Id column, Item item) {
        columns_[at] = column;
        items[std::exchange(at, at + simd::width)] = item;
      });
    });
    // The filling reads what its block reads anyway, and so nothing that another thread writes.
    for (std::size_t block = 0; block + 1 < start_.size(); ++block) {
      const auto begin = columns_.begin() + Index{start_[block]} * simd::width;
      const auto end = columns_.begin() + Index{start_[block + 1]} * simd::width;
      const auto used = std::find_if(begin, end, [](Id at) { return at != PieceLayout::none; });
      if (used != end) std::replace(begin, end, PieceLayout::none, Id{*used});
    }
  }

  [[nodiscard]] Index size() const { return Index{start_.back()} * simd::width; }
  /// Where the entries of some blocks lie.
  [[nodiscard]] Range entries_of(Range blocks) const {
    return {Index{start_[blocks.begin - first_]} * simd::width,
            Index{start_[blocks.end - first_]} * simd::width};
  }

  /// Calls `visit(weight, value of v in its column)` for each vector of a block's entries.
  template <std::invocable<simd::Floats, simd::Floats> Visit>
  MLSGD_INLINE void for_block(Index block, const float* weights, const float* v,
                              const Visit& visit) const {
    const Range all = entries_of({block, block + 1});
    const Id* const columns = columns_.data();
    for (Index k = all.begin; k < all.end; k += simd::width)
      visit(simd::load(weights + k), gathered(v, columns + k));
  }

  [[nodiscard]] MLSGD_INLINE simd::Floats times(Index block, const float* weights,
                                                const float* v) const {
    simd::Floats sum{};
    for_block(block, weights, v, [&](simd::Floats w, simd::Floats value) { sum += w * value; });
    return sum;
  }

  std::vector<Item> items;

 private:
  Index first_ = 0;
  std::vector<Id> start_{0};
  std::vector<Id> columns_;
};

/// Brings a rank the values that its rows read and other ranks write.
class Halo {
 public:
  Halo() = default;

  /// It needs no message, since every rank knows all rows.
  template <class Item>
  [[gnu::cold]] Halo(const PieceLayout& rows, const PieceLayout& columns, RowEntries<Item> entries,
                     int rank)
      : sent_(rows.owners.size()), received_(rows.owners.size()) {
    for (Id node = 0; sent_.size() > 1 && node < std::ssize(rows.slot_of); ++node) {
      const int reader = rows.owner_of(rows.slot_of[node]);
      entries(node, [&](Id column, Item) {
        const int writer = columns.owner_of(column);
        if (writer == rank && reader != rank) sent_[reader].push_back(column);
        if (reader == rank && writer != rank) received_[writer].push_back(column);
      });
    }
    for (auto* lists : {&sent_, &received_}) {
      for (std::vector<Id>& slots : *lists) {
        std::sort(slots.begin(), slots.end());
        slots.erase(std::unique(slots.begin(), slots.end()), slots.end());
        total_ += slots.size();
      }
    }
  }

  /// Collective.
  void fetch(const Team& team, float* v) const {
    if (total_ == 0) return;
    std::vector<float> values(total_);
    std::vector<Send> sends;
    std::vector<Receive> receives;
    float* next = values.data();
    for (int other = 0; other < team.size(); ++other) {
      if (received_[other].empty()) continue;
      receives.push_back({other, std::as_writable_bytes(std::span(next, received_[other].size()))});
      next += received_[other].size();
    }
    for (int other = 0; other < team.size(); ++other) {
      if (sent_[other].empty()) continue;
      sends.push_back({other, std::as_bytes(std::span(next, sent_[other].size()))});
      for (const Id slot : sent_[other]) *next++ = v[slot];
    }
    team.exchange(sends, receives);
    next = values.data();
    for (const std::vector<Id>& slots : received_) {
      for (const Id slot : slots) v[slot] = *next++;
    }
  }

 private:
  std::vector<std::vector<Id>> sent_;  ///< For each rank.
  std::vector<std::vector<Id>> received_;
  std::size_t total_ = 0;
};

}  // namespace mlsgd::detail::unstructured
