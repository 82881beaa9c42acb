#pragma once

#include <cstdint>
#include <functional>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <span>
#include <vector>

namespace mlsgd {

/// How a level below the user's mesh lies to the next finer one (docs/levels.md).
struct Coarsening {
  struct Share {
    std::int32_t node;
    float weight;
  };

  /// Where each coarse node takes the value of a random field. Axes that do not exist have 0.
  std::vector<Point<3>> places{};
  /// The interpolation P, row by row. Each row's weights are positive, and add up to 1.
  std::vector<Index> first{0};
  std::vector<Share> shares{};
  /// For each entry of a fine field, the coarse node that stands for it.
  std::vector<std::int32_t> owners{};
  /// The fine node at which each coarse one lies, if they are a subset.
  std::vector<std::int32_t> kept{};
  /// The values of the state that lie side by side at a node.
  int state_components = 1;
  /// Each rank's coarse nodes, where a control is spread. Without it they are shared evenly.
  std::function<std::vector<Range>(int ranks)> partition{};

  [[nodiscard]] Index nodes() const { return std::ssize(places); }
  [[nodiscard]] Index fine_nodes() const { return std::ssize(first) - 1; }
  [[nodiscard]] std::span<const Share> row(Index node) const {
    return {shares.data() + first[node], shares.data() + first[node + 1]};
  }

  /// fine = P coarse, with `width` values at each node.
  template <class T>
  void interpolate(const T* coarse, T* fine, Index width = 1) const {
    for (Index i = 0; i < fine_nodes(); ++i) {
      for (Index k = 0; k < width; ++k) {
        T sum{};
        for (const auto [node, weight] : row(i)) sum += weight * coarse[node * width + k];
        *fine++ = sum;
      }
    }
  }

  /// Pᵀ fine, for any number of nodal vectors one after the other.
  [[nodiscard]] std::vector<double> restricted(std::span<const double> fine) const {
    std::vector<double> coarse(fine.size() / fine_nodes() * nodes());
    for (double* sums = coarse.data(); sums != coarse.data() + coarse.size(); sums += nodes()) {
      for (Index i = 0; i < fine_nodes(); ++i) {
        for (const auto [node, weight] : row(i)) sums[node] += weight * fine[i];
      }
      fine = fine.subspan(fine_nodes());
    }
    return coarse;
  }
};

namespace detail {

inline void check(const Coarsening& given) {
  const auto is_node = [&](std::int32_t node) { return node >= 0 && node < given.nodes(); };
  require(given.fine_nodes() > given.nodes() && given.first[0] == 0 &&
              std::is_sorted(given.first.begin(), given.first.end()) &&
              given.first.back() == std::ssize(given.shares) && !given.owners.empty() &&
              std::all_of(given.owners.begin(), given.owners.end(), is_node) &&
              std::all_of(given.shares.begin(), given.shares.end(),
                          [&](Coarsening::Share share) { return is_node(share.node); }) &&
              given.state_components > 0,
          "coarser: its Coarsening needs fewer places than rows, and shares and owners among them");
}

}  // namespace detail

/// What a solver factory's `coarser()` returns: the same equation on fewer nodes, as level 0 of
/// another factory.
template <class Solvers>
struct Coarser {
  Coarsening coarsening;
  Solvers solvers;
};

}  // namespace mlsgd
