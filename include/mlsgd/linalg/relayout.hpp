#pragma once

#include <mlsgd/linalg/sweep.hpp>
#include <vector>

namespace mlsgd::detail::boxes {

/// Moves values between the nodes that two grids share: from the sub-lattices of the fine one that
/// are even along the halved axes to all of the coarse one, and back.
///
/// Where each rank keeps its nodes, `down` and `up` do this inside a sweep. Elsewhere they do
/// nothing, and `send_down` after the sweep or `send_up` before it do the work.
class Relayout {
 public:
  [[gnu::cold]] Relayout(const Lattice& fine, const Lattice& coarse, int halved)
      : fine_(&fine),
        coarse_(&coarse),
        halved_(halved),
        shift_(halved >> fine.shape.last()),
        gathered_(sources(fine, coarse, halved)),
        local_(gathered_ == fine.owners) {
    if (!local_) buffer_ = Fields<>(fine, 2, gathered_[fine.team.rank()].size());
    for (Index odd = 0; odd <= shift_; ++odd) list_moves(odd);
  }

  static double bytes(const Lattice& fine, const Lattice& coarse, int halved) {
    const Partition gathered = sources(fine, coarse, halved);
    const Index layers = gathered == fine.owners ? 0 : gathered[fine.team.rank()].size() + 4;
    return 8.0 * static_cast<double>(layers * fine.pitch + 32 * fine.shape.pairs(1) + 2048);
  }

  void down(const Pair& fine, const Pair& coarse, Range layers) const {
    if (local_) move<true>(fine, fine_->first, coarse, layers);
  }

  void up(const Pair& coarse, const Pair& fine, Range layers) const {
    if (local_) move<false>(fine, fine_->first, coarse, layers);
  }

  void send_down(const Pair& fine, const Pair& coarse) {
    if (local_) return;
    for (int colour = 0; colour < colours(); ++colour) {
      redistribute(fine_->team, fine_->owners, gathered_, fine[colour], buffer_[colour],
                   fine_->pitch);
    }
    const Range own = gathered_[fine_->team.rank()];
    move<true>(buffer_.pair(0), own.begin, coarse, {0, own.size()});
  }

  void send_up(const Pair& coarse, const Pair& fine) {
    if (local_) return;
    const Range own = gathered_[fine_->team.rank()];
    move<false>(buffer_.pair(0), own.begin, coarse, {0, own.size()});
    for (int colour = 0; colour < colours(); ++colour) {
      redistribute(fine_->team, gathered_, fine_->owners, buffer_[colour], fine[colour],
                   fine_->pitch);
    }
  }

 private:
  /// One row along x.
  struct Move {
    Lattice::Place fine;
    Lattice::Place coarse;
    Index to_padding;  ///< To the slot's last vector, for the row that is moved first.
    bool first;
  };

  /// For each rank, the fine layers that make up its coarse ones.
  static Partition sources(const Lattice& fine, const Lattice& coarse, int halved) {
    const int shift = halved >> fine.shape.last();
    const Index end = fine.shape.pairs(fine.shape.last());
    Partition parts = coarse.owners;
    for (Range& part : parts) {
      part = {std::min(part.begin << shift, end), std::min(part.end << shift, end)};
    }
    return parts;
  }

  /// If all axes are halved, all shared nodes are red.
  [[nodiscard]] int colours() const { return halved_ == 2 * fine_->slots() - 1 ? 1 : 2; }

  void list_moves(Index layer) {
    const GridShape& shape = fine_->shape;
    const Index rows = shape.dim == 3 ? shape.pairs(1) : 1;
    for (int parity = 0; parity < 1 << shape.dim; ++parity) {
      for (Index row = rows - 1; (parity & halved_) == 0 && row >= 0; --row) {
        Position at = {0, row, 0};
        at[shape.last()] = layer;
        for (int axis = 0; axis < shape.dim; ++axis) {
          if ((halved_ >> axis & 1) == 0) at[axis] = 2 * at[axis] + (parity >> axis & 1);
        }
        moves_[layer].push_back(
            {{Lattice::colour(parity), fine_->offset(parity) + row * fine_->stride[1]},
             coarse_->locate(at),
             fine_->slot_length - width - row * fine_->stride[1],
             row == rows - 1});
      }
    }
  }

  template <bool Down>
  void move(const Pair& fine, Index first, const Pair& coarse, Range layers) const {
    const GridShape& shape = fine_->shape;
    const int lanes = shape.lanes;
    const bool split = shape.dim > 1 && (halved_ & 1) != 0;
    const Index nodes = shape.dim > 1 ? shape.pairs(0) : 1;
    // Every layer, or every other, has the same rows to move.
    const Index fine_step = fine_->pitch << shift_;
    const Index coarse_step = coarse_->pitch;
    for (Index start = layers.begin; start <= std::min(layers.begin + shift_, layers.end - 1);
         ++start) {
      const Index count = (layers.end - start + shift_) >> shift_;
      for (const Move& row : moves_[(first + start) & shift_]) {
        const Index at = ((first + start) >> shift_) * coarse_step + row.coarse.offset;
        float* whole = fine[row.fine.colour] + (start * fine_->pitch + row.fine.offset);
        float* even = coarse[row.coarse.colour] + at;
        float* odd = coarse[1 - row.coarse.colour] + at;
        for (Index i = 0; i < count;
             ++i, whole += fine_step, even += coarse_step, odd += coarse_step) {
          if (!Down && row.first) store(whole + row.to_padding, Floats{});  // It has fixed nodes.
          if (!split) {
            simd::copy_row(Down ? whole : even, Down ? even : whole, nodes * lanes);
          } else if (Down) {
            simd::split_row(whole, even, odd, nodes, lanes);
          } else {
            simd::merge_row(even, odd, whole, nodes, lanes);
          }
        }
      }
    }
  }

  const Lattice* fine_;
  const Lattice* coarse_;
  int halved_;
  int shift_;  ///< 1 if the last axis is halved.
  Partition gathered_;
  bool local_;
  std::array<std::vector<Move>, 2> moves_;  ///< For even and for odd layers.
  Fields<> buffer_;
};

}  // namespace mlsgd::detail::boxes
