#pragma once

#include <mlsgd/linalg/graph_lanes.hpp>
#include <mlsgd/parallel/team.hpp>
#include <mlsgd/parallel/threads.hpp>
#include <tuple>

namespace mlsgd::detail::unstructured {

/// How the nodes of a graph lie in memory when one sample fills the vectors.
///
/// The graph is cut into pieces that fit a cache, and these are the tasks of threads and ranks. A
/// piece is a run of blocks, each a vector of nodes that are no neighbours of each other. Other
/// pieces read its border nodes from ghosts, which follow all blocks. Every rank numbers all slots
/// alike, and touches those of its own pieces and their neighbours.
class PieceLayout {
 public:
  static constexpr Id none = -1;

  /// In the graph's own order, as one piece.
  PieceLayout(Id nodes, Partition owned, int rank)
      : owners(std::move(owned)),
        own(owners[rank]),
        slot_of(nodes),
        first_block{0, divide_up(nodes, simd::width)},
        first_ghost{0, 0} {
    std::iota(slot_of.begin(), slot_of.end(), 0);
    node_at = slot_of;
    node_at.resize(round_up(nodes, simd::width), none);
  }

  /// `owned` deals the pieces out to the ranks.
  [[gnu::cold]] PieceLayout(const Neighbours& around, std::span<const int> piece_of,
                            Partition owned, int rank)
      : owners(std::move(owned)), own(owners[rank]), slot_of(piece_of.size()) {
    std::vector<std::vector<Id>> members(owners.back().end);
    for (Id i = 0; i < std::ssize(piece_of); ++i) members[piece_of[i]].push_back(i);
    std::vector<Place> places(piece_of.size());
    parallel_for(std::ssize(members),
                 [&](Index piece) { arrange(members[piece], around, piece_of, places); });
    for (const std::vector<Id>& nodes : members) {
      first_block.push_back(slots() / simd::width);
      first_ghost.push_back(std::ssize(ghost_sources));
      for (std::size_t k = 0; k < nodes.size(); ++k) {
        slot_of[nodes[k]] = static_cast<Id>(slots());
        if (places[nodes[k]].on_border) ghost_sources.push_back(slot_of[nodes[k]]);
        node_at.push_back(nodes[k]);
        if (k + 1 == nodes.size() || places[nodes[k + 1]].colour != places[nodes[k]].colour)
          node_at.resize(round_up(slots(), simd::width), none);
      }
    }
    first_block.push_back(slots() / simd::width);
    first_ghost.push_back(std::ssize(ghost_sources));
    node_at.shrink_to_fit();
  }

  [[nodiscard]] Index slots() const { return std::ssize(node_at); }
  /// Of a vector, with its ghosts.
  [[nodiscard]] Index size() const {
    return slots() + round_up(std::ssize(ghost_sources), simd::width);
  }
  [[nodiscard]] Range blocks(Range pieces) const {
    return {first_block[pieces.begin], first_block[pieces.end]};
  }

  /// Of a node on a border.
  [[nodiscard]] Id ghost_of(Id node) const {
    const auto found = std::lower_bound(ghost_sources.begin(), ghost_sources.end(), slot_of[node]);
    return static_cast<Id>(slots() + (found - ghost_sources.begin()));
  }

  /// The rank that writes a slot or a ghost.
  [[nodiscard]] int owner_of(Id slot) const {
    const Index block = (slot < slots() ? slot : ghost_sources[slot - slots()]) / simd::width;
    const auto before = [&](Range pieces) { return first_block[pieces.end] <= block; };
    return static_cast<int>(std::partition_point(owners.begin(), owners.end(), before) -
                            owners.begin());
  }

  void update_ghosts(Index piece, float* v) const {
    for (Index ghost = first_ghost[piece]; ghost < first_ghost[piece + 1]; ++ghost)
      v[slots() + ghost] = v[ghost_sources[ghost]];
  }

  /// Fills some blocks from values in the graph's order.
  template <class T>
  void take_in(const T* values, Range blocks, float* v) const {
    for (Index slot = blocks.begin * simd::width; slot < blocks.end * simd::width; ++slot)
      v[slot] = node_at[slot] != none ? static_cast<float>(values[node_at[slot]]) : 0;
  }

  Partition owners;
  Range own;
  std::vector<Id> slot_of;
  std::vector<Id> node_at;
  std::vector<Index> first_block;
  std::vector<Index> first_ghost;
  std::vector<Id> ghost_sources;

 private:
  /// Sorting by it brings rows of one length together.
  struct Place {
    int colour = -1;
    bool on_border = false;
    int earlier = 0;
    int later = 0;
    bool operator<(const Place& other) const {
      return std::tie(colour, on_border, earlier, later) <
             std::tie(other.colour, other.on_border, other.earlier, other.later);
    }
  };

  static void arrange(std::vector<Id>& nodes, const Neighbours& around,
                      std::span<const int> piece_of, std::vector<Place>& places) {
    std::vector<Id> taken_near;  // For each colour, the last node that has it beside it.
    for (const Id i : nodes) {
      for (const auto link : around.of(i)) {
        if (piece_of[link.node] == piece_of[i] && link.node < i)
          taken_near[places[link.node].colour] = i;
      }
      const auto open =
          std::find_if(taken_near.begin(), taken_near.end(), [i](Id last) { return last != i; });
      places[i].colour = static_cast<int>(open - taken_near.begin());
      if (open == taken_near.end()) taken_near.push_back(none);
    }
    for (const Id i : nodes) {
      for (const auto link : around.of(i)) {
        if (piece_of[link.node] != piece_of[i]) {
          places[i].on_border = true;
        } else {
          ++(places[link.node].colour < places[i].colour ? places[i].earlier : places[i].later);
        }
      }
    }
    std::stable_sort(nodes.begin(), nodes.end(), [&](Id a, Id b) { return places[a] < places[b]; });
  }
};

}  // namespace mlsgd::detail::unstructured
