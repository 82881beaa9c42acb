#pragma once

#include <bit>
#include <mlsgd/linalg/graph_stage.hpp>
#include <mlsgd/linalg/piece_rows.hpp>

namespace mlsgd::detail::unstructured {

/// A GraphStage and all coarser ones in a PieceLayout, for one rank. The pieces follow from the
/// graph alone, so threads and ranks do not change a result's bits.
class PieceStage {
 public:
  /// A node's neighbours in its own piece come before or after it in a sweep.
  enum Side : std::uint8_t { earlier, later, across, sides };

  /// Whether a stage is left to GraphMultigrid, on one rank.
  static bool is_tail(const GraphStage& stage) {
    constexpr Id most_in_a_tail = 512;
    return stage.direct || stage.graph->nodes() <= most_in_a_tail;
  }

  static int pieces_for(Index nodes) {
    return static_cast<int>(std::bit_ceil(static_cast<std::size_t>(divide_up(nodes, most_nodes))));
  }

  /// `finest_piece` gives each node one of the finest stage's pieces, which `finest_owners` deals
  /// out. It refers to the stage.
  [[gnu::cold]] PieceStage(const GraphStage& graph_stage, const std::vector<int>& finest_piece,
                           const Partition& finest_owners, int rank, bool is_finest = true)
      : stage(graph_stage) {
    const Id nodes = stage.graph->nodes();
    const auto finest_pieces = static_cast<int>(finest_owners.back().end);
    merged = finest_pieces / (is_tail(stage) ? 1 : std::min(pieces_for(nodes), finest_pieces));
    Partition owners = finest_owners;
    for (Range& part : owners) part = {divide_up(part.begin, merged), divide_up(part.end, merged)};
    if (is_tail(stage)) {
      layout.emplace(nodes, owners, rank);
      return;
    }
    std::vector<int> piece_of = finest_piece;
    for (int& piece : piece_of) piece /= merged;
    tabulate_edges(piece_of, owners, rank, is_finest);
    coarser = std::make_unique<PieceStage>(*stage.coarser, inherited(finest_piece), finest_owners,
                                           rank, false);
    tabulate_transfers(rank);
  }

  const GraphStage& stage;
  int merged = 1;  ///< How many of the finest pieces make one of this stage.
  std::optional<PieceLayout> layout;
  Buffer<float> slot_free;
  std::array<PieceRows<Id>, sides> edges;
  Halo ghosts;
  std::unique_ptr<const PieceStage> coarser;
  PieceRows<float> restriction;
  Halo before_restriction;
  PieceRows<float> prolongation;
  Halo before_prolongation;

 private:
  /// Of a piece: its rows and vectors then stay in a second cache of 512 kB.
  static constexpr Index most_nodes = 6144;

  void tabulate_edges(const std::vector<int>& piece_of, const Partition& owners, int rank,
                      bool with_fixed_nodes) {
    const Neighbours around(*stage.graph);
    const PieceLayout& slots = layout.emplace(around, piece_of, owners, rank);
    for (const Side side : {earlier, later, across}) {
      const auto entries = [&](Id i, Callback<Id, Id> add) {
        if (!with_fixed_nodes && stage.free[i] == 0) return;
        for (const auto [j, edge] : around.of(i)) {
          const Side found = piece_of[j] != piece_of[i]            ? across
                             : slots.slot_of[j] < slots.slot_of[i] ? earlier
                                                                   : later;
          if (found == side) add(side == across ? slots.ghost_of(j) : slots.slot_of[j], edge);
        }
      };
      edges[side] = PieceRows<Id>(slots, entries, stage.graph->edges());
      if (side == across) ghosts = Halo(slots, slots, RowEntries<Id>(entries), rank);
    }
    slot_free = Buffer<float>(slots.slots());
    slots.take_in(stage.free.data(), slots.blocks(slots.own), slot_free.data());
  }

  /// Calls `visit(coarse node, weight)` for the entries of P that join two free nodes.
  void for_parents(Id fine, Callback<Id, float> visit) const {
    Interpolant row = stage.row(fine);
    if (row.nodes[0] == row.nodes[1]) row.weights[0] += std::exchange(row.weights[1], 0);
    for (int k = 0; k < Interpolant::size && stage.free[fine] != 0; ++k) {
      if (row.weights[k] != 0 && stage.coarser->free[row.nodes[k]] != 0)
        visit(row.nodes[k], row.weights[k]);
    }
  }

  /// A coarse node lies in the piece of the node that takes most from it.
  [[nodiscard]] std::vector<int> inherited(const std::vector<int>& piece_of) const {
    std::vector<int> pieces(stage.coarser->graph->nodes());
    std::vector<float> most(pieces.size());
    for (Id i = 0; i < stage.graph->nodes(); ++i) {
      for_parents(i, [&](Id parent, float weight) {
        if (weight > most[parent]) pieces[parent] = piece_of[i], most[parent] = weight;
      });
    }
    return pieces;
  }

  void tabulate_transfers(int rank) {
    const PieceLayout &fine = *layout, &coarse = *coarser->layout;
    const auto parents = [&](Id i, Callback<Id, float> add) {
      for_parents(i, [&](Id parent, float weight) { add(coarse.slot_of[parent], weight); });
    };
    prolongation = PieceRows<float>(fine, parents, 0);
    before_prolongation = Halo(fine, coarse, RowEntries<float>(parents), rank);

    std::vector<Index> end(coarse.slot_of.size() + 1);
    for (Id i = 0; i < stage.graph->nodes(); ++i)
      for_parents(i, [&](Id parent, float) { ++end[parent + 1]; });
    std::partial_sum(end.begin(), end.end(), end.begin());
    std::vector<std::pair<Id, float>> transposed(end.back());
    for (Id i = 0; i < stage.graph->nodes(); ++i) {
      for_parents(i, [&](Id parent, float weight) {
        transposed[end[parent]++] = {fine.slot_of[i], weight};
      });
    }
    const auto children = [&](Id parent, Callback<Id, float> add) {
      for (Index k = parent > 0 ? end[parent - 1] : 0; k < end[parent]; ++k)
        add(transposed[k].first, transposed[k].second);
    };
    restriction = PieceRows<float>(coarse, children, 0);
    before_restriction = Halo(coarse, fine, RowEntries<float>(children), rank);
  }
};

}  // namespace mlsgd::detail::unstructured
