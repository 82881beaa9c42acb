#pragma once

#include <mlsgd/linalg/graph_passes.hpp>
#include <mlsgd/linalg/piece_multigrid.hpp>

namespace mlsgd::detail::unstructured {

/// GraphPasses for one sample, on all threads and ranks, with neighbouring rows in the lanes.
class PiecePasses final : public GraphPasses<float> {
 public:
  /// It refers to the tables.
  [[gnu::cold]] PiecePasses(const PieceStage& tables, bool shifted, const Team& team)
      : tables_(tables),
        layout_(*tables.layout),
        slabs_(team),
        sums_(layout_.owners.back().end),
        cycle_(tables, shifted, slabs_, sums_),
        given_load_(std::ssize(layout_.slot_of)) {
    for (Buffer<float>* vector : {&x_, &load_, &direction_})
      *vector = Buffer<float>(layout_.size());
    for (const Range pieces : layout_.owners) {
      const Range blocks = layout_.blocks(pieces);
      slot_owners_.push_back({blocks.begin * simd::width, blocks.end * simd::width});
    }
  }

  /// Inlined on a guess at the type, it makes g++ 16 warn of the bounds of other passes.
  [[nodiscard, gnu::noinline]] float* weights() override { return cycle_.weights(); }
  [[nodiscard, gnu::noinline]] float* shifts() override { return cycle_.shifts(); }
  void set_up() override { cycle_.set_up(); }
  [[nodiscard]] float* load() override { return given_load_.data(); }

  Figures start(float* x, Move move) override {
    given_x_ = x;
    if (move == Move::to_zero) {
      std::fill(x_.data() + layout_.slots(), x_.data() + x_.size(), 0.F);
    } else {
      cycle_.for_pieces([&](Index, Range blocks) { layout_.take_in(x, blocks, x_.data()); });
      share_x();
    }
    cycle_.descend([&](Index piece, Range blocks) {
      layout_.take_in(load(), blocks, load_.data());
      if (move != Move::to_zero) return find_residual(piece, blocks);
      const Range all = slots_of(blocks);
      std::fill_n(x_.data() + all.begin, all.size(), 0.F);
      std::copy_n(load_.data() + all.begin, all.size(), cycle_.residual() + all.begin);
    });
    return totals();
  }

  Figures advance(Move move, float step) override {
    if (move == Move::along) move_along({layout_.slots(), layout_.size()}, step);
    cycle_.descend([&](Index piece, Range blocks) {
      if (move == Move::along) move_along(slots_of(blocks), step);
      find_residual(piece, blocks);
    });
    return totals();
  }

  void move(float step) override {
    cycle_.for_pieces([&](Index, Range blocks) { move_along(slots_of(blocks), step); });
  }

  std::array<PerLane<float>, 2> turn(bool first, float beta) override {
    cycle_.ascend([&](Index piece, Range blocks) { turn_piece(piece, blocks, first, beta); });
    tables_.ghosts.fetch(slabs_.team(), direction_.data());
    cycle_.for_pieces([&](Index piece, Range blocks) {
      sums_[piece][1] += energy_of_direction(Side::across, blocks) / 2;
    });
    const Figures found = totals();
    return {found.error, found.energy};
  }

  void set_aside(float /*chosen*/, bool first) override {
    if (first) {
      settled_ = Buffer<float>(layout_.slots());
      load_tail_ = Buffer<float>(layout_.slots());
    }
    cycle_.for_pieces([&](Index, Range blocks) { take_from_load(blocks); });
    cycle_.for_pieces([&](Index, Range blocks) {
      for (Index i = slots_of(blocks).begin; i < slots_of(blocks).end; ++i)
        settled_[i] += std::exchange(x_[i], 0);
    });
    share_x();
  }

  void finish(bool any_aside) override {
    const Range own = slots_of(layout_.blocks(layout_.own));
    for (Index i = own.begin; any_aside && i < own.end; ++i) x_[i] += settled_[i];
    hand_out(x_.data(), given_x_);
  }

 private:
  using Floats = simd::Floats;
  using Side = PieceStage::Side;

  static Range slots_of(Range blocks) {
    return {blocks.begin * simd::width, blocks.end * simd::width};
  }

  /// Also starts new sums.
  Figures totals() {
    slabs_.team().all_gather(sums_.data(), layout_.owners);
    Figures total{};
    for (auto& piece : sums_) {
      const auto [error, energy, size] = std::exchange(piece, {});
      total = {{total.error[0] + error}, {total.energy[0] + energy}, {total.size[0] + size}};
    }
    return total;
  }

  void share_x() {
    cycle_.for_pieces([&](Index piece, Range) { layout_.update_ghosts(piece, x_.data()); });
    tables_.ghosts.fetch(slabs_.team(), x_.data());
  }

  void hand_out(float* slots, float* values) const {
    slabs_.team().all_gather(slots, slot_owners_);
    Slabs::on_threads({0, given_load_.size()}, [=, slot_of = layout_.slot_of.data()](Range nodes) {
      for (Index i = nodes.begin; i < nodes.end; ++i) values[i] = slots[slot_of[i]];
    });
  }

  template <std::invocable<Floats, Floats> Visit>
  MLSGD_INLINE void for_all_edges(Index block, const float* v, const Visit& visit) const {
    cycle_.for_edges(Side::earlier, block, v, visit);
    cycle_.for_edges(Side::later, block, v, visit);
    cycle_.for_edges(Side::across, block, v, visit);
  }

  MLSGD_GRAPH_KERNEL void move_along(Range slots, float step) {
    for (Index i = slots.begin; i < slots.end; i += simd::width)
      simd::store(&x_[i], simd::load(&x_[i]) + step * simd::load(&direction_[i]));
  }

  MLSGD_GRAPH_KERNEL void find_residual(Index piece, Range blocks) {
    float* const r = cycle_.residual();
    Floats energy{}, size{};
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Index i = block * simd::width;
      const Floats own = simd::load(&x_[i]);
      Floats outflow = cycle_.shift(block) * own, work{}, conductance{};
      energy += outflow * own;
      for_all_edges(block, x_.data(), [&](Floats weight, Floats other) {
        const Floats flux = weight * (own - other);
        outflow += flux;
        work += flux * (own - other);
        conductance += weight;
      });
      simd::store(r + i, simd::load(&load_[i]) - outflow);
      energy += 0.5F * work;
      size += conductance * own * own;
    }
    sums_[piece][1] += simd::sum(energy);
    sums_[piece][2] += simd::sum(size) / 2;
  }

  MLSGD_GRAPH_KERNEL void turn_piece(Index piece, Range blocks, bool first, float beta) {
    const float *const r = cycle_.residual(), *const z = cycle_.correction();
    float* const p = direction_.data();
    Floats slope{}, held{};
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Index i = block * simd::width;
      const Floats own = first ? simd::load(z + i) : simd::load(z + i) + beta * simd::load(p + i);
      simd::store(p + i, own);
      slope += own * simd::load(r + i);
      held += cycle_.shift(block) * own * own;
    }
    layout_.update_ghosts(piece, p);
    sums_[piece][0] += simd::sum(slope);
    sums_[piece][1] += simd::sum(held) + energy_of_direction(Side::earlier, blocks);
  }

  [[nodiscard]] MLSGD_GRAPH_KERNEL double energy_of_direction(Side side, Range blocks) const {
    const float* const p = direction_.data();
    Floats sum{};
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      cycle_.for_edges(side, block, p, [&](Floats weight, Floats other) {
        const Floats drop = simd::load(p + block * simd::width) - other;
        sum += weight * drop * drop;
      });
    }
    return simd::sum(sum);
  }

  void take_from_load(Range blocks) {
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Index i = block * simd::width;
      const Floats own = simd::load(&x_[i]);
      Floats b = simd::load(&load_[i]), tail = simd::load(&load_tail_[i]);
      add_exactly(b, tail, rounded(-cycle_.shift(block) * own));
      for_all_edges(block, x_.data(), [&](Floats weight, Floats other) {
        add_exactly(b, tail, rounded(weight * (other - own)));
      });
      add_exactly(b, tail, std::exchange(tail, Floats{}));
      simd::store(&load_[i], b);
      simd::store(&load_tail_[i], tail);
    }
  }

  const PieceStage& tables_;
  const PieceLayout& layout_;
  Slabs slabs_;
  PieceSums sums_;
  PieceMultigrid cycle_;
  Partition slot_owners_;
  float* given_x_ = nullptr;
  Buffer<float> given_load_;
  Buffer<float> x_;
  Buffer<float> load_;
  Buffer<float> direction_;
  Buffer<float> settled_;
  Buffer<float> load_tail_;
};

}  // namespace mlsgd::detail::unstructured
