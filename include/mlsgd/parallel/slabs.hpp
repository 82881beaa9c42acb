#pragma once

#include <mlsgd/parallel/team.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail {

/// Deals the entries of arrays that every rank holds whole out to ranks and threads, in consecutive
/// ranges. A result must not depend on where these are cut.
class Slabs {
 public:
  /// Cuts lie at its multiples.
  static constexpr Index chunk = 4096;

  explicit Slabs(Team team = {}) : team_(std::move(team)) {}

  [[nodiscard]] const Team& team() const { return team_; }

  [[nodiscard]] Partition parts(Index count) const {
    Partition all = even_partition(divide_up(count, chunk), team_.size());
    for (Range& part : all)
      part = {std::min(part.begin * chunk, count), std::min(part.end * chunk, count)};
    return all;
  }

  /// Calls `body` on ranges that make up `all`, on as many threads as are worth their start.
  static void on_threads(Range all, Callback<Range> body) {
    constexpr Index least_chunks = 2;
    if (all.empty()) return;
    const Index chunks = divide_up(all.size(), chunk);
    const Index tasks = std::clamp<Index>(chunks / least_chunks, 1, available_threads());
    const auto cut = [&](Index task) { return all.begin + chunks * task / tasks * chunk; };
    parallel_for(tasks, [&](Index task) { body(all.overlap({cut(task), cut(task + 1)})); });
  }

  /// The same for this rank's part of so many entries.
  void on_own(Index count, Callback<Range> body) const {
    on_threads(team_.size() == 1 ? Range{0, count} : parts(count)[team_.rank()], body);
  }

  /// Fetches the other ranks' parts. Collective.
  template <Bitwise T>
  void complete(T* values, Index count) const {
    if (team_.size() > 1) team_.all_gather(values, parts(count));
  }

  /// Adds up the arrays that `body` returns for each chunk, in order. Collective.
  template <std::invocable<Range> Body, class Sums = std::invoke_result_t<Body, Range>>
  Sums sum(Index count, const Body& body) const {
    std::vector<Sums> terms(divide_up(count, chunk));
    on_own(count, [&](Range part) {
      for (Index first = part.begin; first < part.end; first += chunk)
        terms[first / chunk] = body(part.overlap({first, first + chunk}));
    });
    if (team_.size() > 1)
      team_.all_gather(terms.data(), even_partition(std::ssize(terms), team_.size()));
    Sums total{};
    for (const Sums& term : terms) {
      for (std::size_t k = 0; k < total.size(); ++k) total[k] += term[k];
    }
    return total;
  }

 private:
  Team team_;
};

}  // namespace mlsgd::detail
