#pragma once

#include <mlsgd/linalg/graph_multigrid.hpp>
#include <mlsgd/linalg/piece_stage.hpp>
#include <mlsgd/parallel/slabs.hpp>

namespace mlsgd::detail::unstructured {

/// A few sums for each of the finest pieces, so that their totals have the same bits wherever the
/// pieces lie.
using PieceSums = std::vector<std::array<double, 3>>;

/// GraphMultigrid's cycle for one sample on a PieceStage. A sweep is Gauss–Seidel within each
/// piece, and sees the other pieces as they were before it. Its methods are collective.
class PieceMultigrid {
 public:
  using Floats = simd::Floats;
  using Side = PieceStage::Side;

  /// It refers to the tables, the slabs and the sums.
  [[gnu::cold]] PieceMultigrid(const PieceStage& tables, bool shifted, const Slabs& slabs,
                               PieceSums& sums)
      : tables_(tables), layout_(*tables.layout), slabs_(slabs), sums_(sums) {
    if (!tables.coarser) {
      tail_.emplace(tables.stage, shifted);
      return;
    }
    edge_weights_ = Buffer<float>(Index{tables.stage.graph->edges()} + 1);  // And a zero.
    if (shifted) {
      node_shifts_ = Buffer<float>(tables.stage.graph->nodes());
      slot_shifts_ = Buffer<float>(layout_.slots());
    }
    for (int side = 0; side < Side::sides; ++side)
      weights_[side] = Buffer<float>(tables.edges[side].size());
    for (Buffer<float>* vector : {&inverse_diagonal_, &residual_, &correction_, &left_})
      *vector = Buffer<float>(layout_.size());
    coarser_ = std::make_unique<PieceMultigrid>(*tables.coarser, shifted, slabs, sums);
  }

  /// In the graph's order, and whole.
  [[nodiscard]] float* weights() { return tail_ ? tail_->weights() : edge_weights_.data(); }
  [[nodiscard]] float* shifts() { return tail_ ? tail_->shifts() : node_shifts_.data(); }
  [[nodiscard]] float* residual() { return tail_ ? tail_->residual() : residual_.data(); }
  [[nodiscard]] float* correction() { return tail_ ? tail_->correction() : correction_.data(); }

  [[nodiscard]] MLSGD_INLINE Floats shift(Index block) const {
    const float* const shifts = slot_shifts_.data();
    return shifts != nullptr ? simd::load(shifts + block * simd::width) : Floats{};
  }

  /// Calls `visit(weight, v at the far end)` for a block's edges to one side.
  template <std::invocable<Floats, Floats> Visit>
  MLSGD_INLINE void for_edges(Side side, Index block, const float* v, const Visit& visit) const {
    tables_.edges[side].for_block(block, weights_[side].data(), v, visit);
  }

  /// Calls `body(piece, its blocks)` for each of this rank's.
  void for_pieces(Callback<Index, Range> body) const {
    parallel_for(layout_.own.size(), [&](Index k) {
      const Index piece = layout_.own.begin + k;
      body(piece, layout_.blocks({piece, piece + 1}));
    });
  }

  void set_up() {
    if (tail_) return for_pieces([&](Index, Range) { tail_->set_up(); });
    const bool shifted = shifts() != nullptr;
    for_pieces([&](Index, Range blocks) {
      if (shifted) layout_.take_in(shifts(), blocks, slot_shifts_.data());
      take_weights(blocks);
    });
    if (shifted) tables_.stage.coarsen_shifts(shifts(), coarser_->shifts());
    const Index coarse_edges = tables_.stage.coarser->graph->edges();
    slabs_.on_own(coarse_edges, [&](Range part) {
      tables_.stage.coarsen_weights(weights(), coarser_->weights(), part);
    });
    slabs_.complete(coarser_->weights(), coarse_edges);
    coarser_->set_up();
  }

  /// The first half. `lead` fills in a piece's r. It adds r · B r to the first of the sums.
  void descend(Callback<Index, Range> lead) {
    for_pieces([&](Index piece, Range blocks) {
      lead(piece, blocks);
      sums_[piece * tables_.merged][0] += tail_ ? tail_->descend_alone()[0] : sweep_forward(blocks);
      layout_.update_ghosts(piece, correction());
    });
    if (tail_) return;
    tables_.ghosts.fetch(slabs_.team(), correction());
    if (weights_[Side::across].size() > 0)
      for_pieces([&](Index, Range blocks) { pull_across(blocks); });
    tables_.before_restriction.fetch(slabs_.team(), left_.data());
    coarser_->descend([&](Index, Range blocks) {
      transfer<false>(tables_.restriction, blocks, left_.data(), coarser_->residual());
    });
  }

  /// The second half. It calls `trail` once a piece's correction is B r.
  void ascend(Callback<Index, Range> trail) {
    if (tail_) return for_pieces([&](Index, Range) { tail_->ascend_alone(); });
    coarser_->ascend([](Index, Range) {});
    tables_.before_prolongation.fetch(slabs_.team(), coarser_->correction());
    for_pieces([&](Index piece, Range blocks) {
      transfer<true>(tables_.prolongation, blocks, coarser_->correction(), correction());
      layout_.update_ghosts(piece, correction());
    });
    tables_.ghosts.fetch(slabs_.team(), correction());
    for_pieces([&](Index piece, Range blocks) {
      sweep_backward(blocks);
      trail(piece, blocks);
    });
  }

 private:
  [[nodiscard]] MLSGD_INLINE Floats pull(Side side, Index block, const float* v) const {
    return tables_.edges[side].times(block, weights_[side].data(), v);
  }

  MLSGD_GRAPH_KERNEL void take_weights(Range blocks) {
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      Floats diagonal = shift(block);
      for (int side = 0; side < Side::sides; ++side) {
        const Range entries = tables_.edges[side].entries_of({block, block + 1});
        for (Index k = entries.begin; k < entries.end; k += simd::width) {
          const Floats weight = gathered(edge_weights_.data(), &tables_.edges[side].items[k]);
          simd::store(&weights_[side][k], weight);
          diagonal += weight;
        }
      }
      const Index i = block * simd::width;
      simd::store(&inverse_diagonal_[i],
                  simd::load(&tables_.slot_free[i]) > 0 ? 1.F / diagonal : Floats{});
    }
  }

  /// From zero. Returns its part of r · B r, and leaves what the piece itself adds to the residual.
  MLSGD_GRAPH_KERNEL double sweep_forward(Range blocks) {
    float* const z = correction_.data();
    Floats energy{};
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Index i = block * simd::width;
      const Floats sum = simd::load(&residual_[i]) + pull(Side::earlier, block, z);
      const Floats own = sum * simd::load(&inverse_diagonal_[i]);
      simd::store(z + i, own);
      energy += sum * own;
    }
    for (Index block = blocks.begin; block < blocks.end; ++block)
      simd::store(&left_[block * simd::width], pull(Side::later, block, z));
    return simd::sum(energy);
  }

  MLSGD_GRAPH_KERNEL void pull_across(Range blocks) {
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      if (tables_.edges[Side::across].entries_of({block, block + 1}).empty()) continue;
      float* const left = &left_[block * simd::width];
      simd::store(left, simd::load(left) + pull(Side::across, block, correction_.data()));
    }
  }

  MLSGD_GRAPH_KERNEL void sweep_backward(Range blocks) {
    float* const z = correction_.data();
    for (Index block = blocks.end - 1; block >= blocks.begin; --block) {
      const Index i = block * simd::width;
      const Floats sum = simd::load(&residual_[i]) + pull(Side::earlier, block, z) +
                         pull(Side::later, block, z) + pull(Side::across, block, z);
      simd::store(z + i, sum * simd::load(&inverse_diagonal_[i]));
    }
  }

  template <bool Adds>
  MLSGD_GRAPH_KERNEL static void transfer(const PieceRows<float>& rows, Range blocks,
                                          const float* from, float* to) {
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Floats sum = rows.times(block, rows.items.data(), from);
      float* const out = to + block * simd::width;
      simd::store(out, Adds ? simd::load(out) + sum : sum);
    }
  }

  const PieceStage& tables_;
  const PieceLayout& layout_;
  const Slabs& slabs_;
  PieceSums& sums_;
  Buffer<float> node_shifts_, slot_shifts_;  ///< Empty unless it is shifted.
  Buffer<float> edge_weights_;
  std::array<Buffer<float>, Side::sides> weights_;
  Buffer<float> inverse_diagonal_;
  Buffer<float> residual_;
  Buffer<float> correction_;
  Buffer<float> left_;  ///< The residual after the first sweep.
  std::optional<GraphMultigrid<float>> tail_;
  std::unique_ptr<PieceMultigrid> coarser_;
};

}  // namespace mlsgd::detail::unstructured
