#pragma once

#include <algorithm>
#include <memory>
#include <mlsgd/parallel/transport.hpp>
#include <type_traits>
#include <utility>

namespace mlsgd {

namespace detail {

template <class T>
concept Bitwise = std::is_trivially_copyable_v<T>;

}  // namespace detail

/// Ranks that work together; by default, this process alone. `mpi_team` makes one from a
/// communicator. All but `rank`, `size` and `exchange` are collective, and only the thread that
/// started the run may communicate.
class Team {
 public:
  Team() = default;
  explicit Team(std::shared_ptr<detail::Transport> transport)
      : transport_(std::move(transport)), rank_(transport_->rank()), size_(transport_->size()) {}

  [[nodiscard]] int rank() const { return rank_; }
  [[nodiscard]] int size() const { return size_; }

  /// The ranks that name the same colour, in their present order.
  [[nodiscard]] Team split(int colour) const {
    return transport_ ? Team(transport_->split(colour)) : Team();
  }

  /// The ranks that share this one's memory.
  [[nodiscard]] Team node() const {
    return transport_ ? Team(transport_->split_by_node()) : Team();
  }

  /// Returns when all these messages have arrived. Those between two ranks match in order.
  void exchange(std::span<const detail::Send> sends,
                std::span<const detail::Receive> receives) const {
    if (size_ > 1) transport_->exchange(sends, receives);
  }

  template <detail::Bitwise T>
  void broadcast(std::span<T> values, int root = 0) const {
    if (size_ > 1) transport_->broadcast(std::as_writable_bytes(values), root);
  }

  template <detail::Bitwise T>
  [[nodiscard]] T from_root(T value, int root = 0) const {
    broadcast(std::span(&value, 1), root);
    return value;
  }

  [[nodiscard]] std::string from_root(std::string text, int root = 0) const {
    text.resize(from_root(text.size(), root));
    broadcast(std::span(text), root);
    return text;
  }

  /// Completes `whole`, of which each rank has filled in its own part.
  template <detail::Bitwise T>
  void all_gather(T* whole, const detail::Partition& parts) const {
    if (size_ > 1) transport_->all_gather(reinterpret_cast<std::byte*>(whole), parts, sizeof(T));
  }

  /// Adds in rank order, so every rank gets the same bits. For a few numbers.
  void sum(std::span<double> values) const {
    if (size_ == 1) return;
    const Index count = std::ssize(values);
    thread_local std::vector<double> all;
    thread_local detail::Partition parts;
    all.resize(values.size() * static_cast<std::size_t>(size_));
    parts.clear();
    for (int r = 0; r < size_; ++r) parts.push_back({r * count, (r + 1) * count});
    std::copy(values.begin(), values.end(), all.begin() + rank_ * count);
    all_gather(all.data(), parts);
    std::fill(values.begin(), values.end(), 0.0);
    for (Index i = 0; i < std::ssize(all); ++i) values[i % count] += all[i];
  }

  [[nodiscard]] double sum(double value) const {
    sum(std::span(&value, 1));
    return value;
  }

  void sum(std::span<std::int64_t> values) const {
    if (size_ > 1) transport_->sum(values);
  }

  void max(std::span<double> values) const {
    if (size_ > 1) transport_->max(values);
  }

  [[nodiscard]] double max(double value) const {
    max(std::span(&value, 1));
    return value;
  }

  [[nodiscard]] bool any(bool holds) const { return max(holds ? 1.0 : 0.0) > 0; }

  /// For the library's own use; null without MPI.
  [[nodiscard]] detail::Transport* transport() const { return transport_.get(); }

 private:
  std::shared_ptr<detail::Transport> transport_;
  int rank_ = 0;
  int size_ = 1;
};

namespace detail {

/// Each rank holds the rows `have[rank]` of an array in `from`, and gets the rows `want[rank]` in
/// `to`. A row is `row_size` values. Held ranges are disjoint; wanted ones may overlap, and rows
/// that nobody holds are left as they are. With `to + k == from` for the held rows, it is a halo
/// exchange.
template <Bitwise T>
void redistribute(const Team& team, const Partition& have, const Partition& want, const T* from,
                  T* to, Index row_size = 1) {
  thread_local std::vector<Send> sends;
  thread_local std::vector<Receive> receives;
  sends.clear();
  receives.clear();
  const Range held = have[team.rank()];
  const Range wanted = want[team.rank()];
  const auto rows = [row_size](auto* data, Range stored, Range part) {
    return std::span(data + (part.begin - stored.begin) * row_size,
                     static_cast<std::size_t>(part.size() * row_size));
  };
  for (int other = 0; other < team.size(); ++other) {
    const Range out = held.overlap(want[other]);
    const Range in = wanted.overlap(have[other]);
    if (other != team.rank()) {
      if (!out.empty()) sends.push_back({other, std::as_bytes(rows(from, held, out))});
      if (!in.empty()) receives.push_back({other, std::as_writable_bytes(rows(to, wanted, in))});
    } else if (!in.empty() && rows(from, held, in).data() != rows(to, wanted, in).data()) {
      std::copy_n(rows(from, held, in).data(), in.size() * row_size, rows(to, wanted, in).data());
    }
  }
  team.exchange(sends, receives);
}

/// Puts all ranks' parts together. A row is `row_size` values.
template <Bitwise T>
T* gather_parts(const Team& team, Partition parts, const T* own, T* whole, Index row_size = 1) {
  for (Range& part : parts) part = {part.begin * row_size, part.end * row_size};
  std::copy_n(own, parts[team.rank()].size(), whole + parts[team.rank()].begin);
  team.all_gather(whole, parts);
  return whole;
}

/// `store` holds it, unless the part is the whole.
template <Bitwise T>
const T* whole_of(const Team& team, const Partition& parts, const T* own, std::vector<T>& store) {
  if (parts.size() <= 1) return own;
  store.resize(parts.back().end);
  return gather_parts(team, parts, own, store.data());
}

/// `count` items in consecutive ranges whose sizes differ by at most one.
inline Partition even_partition(Index count, int ranks) {
  Partition parts;
  for (int r = 0; r < ranks; ++r) parts.push_back({count * r / ranks, count * (r + 1) / ranks});
  return parts;
}

}  // namespace detail

}  // namespace mlsgd
