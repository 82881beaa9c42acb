#pragma once

#include <mlsgd/linalg/grid_operator.hpp>
#include <vector>

namespace mlsgd::detail::boxes {

/// Solves for the black nodes of a small grid, the red ones being eliminated, by a banded L D Lᵀ
/// with one sample in each lane. The grid lies on one rank; on the others this does nothing.
///
/// The matrix is kept as couplings between nodes and each node's leak to the ground. Elimination
/// then only ever adds positive numbers, so float is accurate whatever the contrast.
class BandSolver {
 public:
  [[gnu::cold]] explicit BandSolver(const GridOperator& op)
      : op_(&op), band_(bandwidth(op.lattice.shape)) {
    if (op.lattice.layers == 0) return;
    list_nodes();
    row_ = band_ + block;
    couplings_ = Buffer<float>((std::ssize(unknowns_) * row_ + block) * width);
    vectors_ = Buffer<float>((3 * std::ssize(unknowns_) + band_ + 1) * width);
  }

  /// The nodes across the longest axis.
  static Index bandwidth(const GridShape& shape) {
    return shape.unknowns() / std::max<Index>(shape.free(axes_by_length(shape)[2]).size(), 1);
  }

  static double bytes(const GridShape& shape) {
    const double unknowns = static_cast<double>(shape.unknowns()) / 2 + 2;
    return unknowns * (static_cast<double>(bandwidth(shape) + block + 5) * sizeof(Floats) +
                       2 * sizeof(Junction));
  }

  void factor() {
    if (unknowns_.empty()) return;
    assemble();
    const Index count = std::ssize(unknowns_);
    float* scaled = vector(3);
    for (Index j = 0; j < count; ++j) {
      const Index earlier = std::min(j, band_);
      Floats leak = load(leaks() + j * width);
      for (Index back = 1; back <= earlier; ++back) {
        const Floats share = load(coupling(j - back, back)) * load(pivots() + (j - back) * width);
        store(scaled + back * width, share);
        leak += share * load(leaks() + (j - back) * width);
      }
      Floats diagonal = leak;
      for (Index ahead = 1; ahead <= band_; ahead += block) {
        diagonal += eliminate_into(j, ahead, std::min(earlier, band_ - ahead), scaled);
      }
      store(leaks() + j * width, leak);
      store(pivots() + j * width, 1.F / diagonal);
    }
  }

  /// On fields of black nodes. It writes only the free ones.
  void solve(const float* rhs, float* solution) {
    const int lanes = op_->lattice.shape.lanes;
    const Index count = std::ssize(unknowns_);
    float* x = vector(2);
    for (Index j = 0; j < count; ++j) {
      const Floats sum =
          simd::load_node(rhs + unknowns_[j], lanes) +
          dot(coupling(j, 0), (1 - row_) * width, x + j * width, -width, std::min(j, band_));
      store(x + j * width, sum * load(pivots() + j * width));
    }
    for (Index j = count - 1; j >= 0; --j) {
      const Floats sum =
          dot(coupling(j, 0), width, x + j * width, width, std::min(count - 1 - j, band_));
      const Floats value = load(x + j * width) + sum * load(pivots() + j * width);
      store(x + j * width, value);
      simd::store_node(solution + unknowns_[j], value, lanes);
    }
  }

 private:
  static constexpr Index block = 4;

  /// A node with its edges. Black nodes list only those to fixed nodes.
  struct Junction {
    Index unknown = -1;  ///< -1 for a red node.
    Index offset = 0;
    int linked = 0;  ///< So many edges come first and lead to unknowns, in rising order.
    int edges = 0;
    std::array<const float*, 6> weight{};
    std::array<Index, 6> neighbour{};
  };

  static std::array<int, 3> axes_by_length(const GridShape& shape) {
    std::array<int, 3> axes = {0, 1, 2};
    for (const int i : {0, 1, 0}) {
      if (shape.free(axes[i]).size() > shape.free(axes[i + 1]).size()) {
        std::swap(axes[i], axes[i + 1]);
      }
    }
    return axes;
  }

  void list_nodes() {
    const Lattice& lattice = op_->lattice;
    const GridShape& shape = lattice.shape;
    const std::array<int, 3> axes = axes_by_length(shape);
    Position stride{};
    Index count = 1;
    for (const int axis : axes) {
      stride[axis] = std::exchange(count, count * shape.free(axis).size());
    }
    const auto position = [&](Index node) {
      Position at{};
      for (const int axis : axes) {
        at[axis] = shape.free(axis).begin + node / stride[axis] % shape.free(axis).size();
      }
      return at;
    };
    std::vector<Index> numbers(count, -1);
    for (Index node = 0; node < count; ++node) {
      const Lattice::Place place = lattice.locate(position(node));
      if (place.colour == red) continue;
      numbers[node] = std::ssize(unknowns_);
      unknowns_.push_back(place.offset);
    }
    for (Index node = 0; node < count; ++node) {
      const Position at = position(node);
      Junction junction{.unknown = numbers[node], .offset = lattice.locate(at).offset};
      for (const bool to_free : {true, false}) {
        for (int arm = 0; arm < 6; ++arm) {
          const int axis = axes[arm < 3 ? 2 - arm : arm - 3];
          Position next = at;
          next[axis] += arm < 3 ? -1 : 1;
          if (next[axis] < 0 || next[axis] > shape.cells[axis]) continue;
          if (shape.is_free(next) != to_free || (to_free && junction.unknown >= 0)) continue;
          if (to_free) {
            junction.neighbour[junction.linked++] =
                numbers[node + (next[axis] - at[axis]) * stride[axis]];
          }
          junction.weight[junction.edges++] = lattice.find(op_->weights[axis], std::min(at, next));
        }
      }
      junctions_.push_back(junction);
    }
  }

  void assemble() {
    const int lanes = op_->lattice.shape.lanes;
    std::fill_n(couplings_.data(), couplings_.size(), 0.F);
    std::fill_n(leaks(), std::ssize(unknowns_) * width, 0.F);
    const auto add = [](float* to, Floats value) { store(to, load(to) + value); };
    for (const Junction& node : junctions_) {
      const float* reaction = op_->reaction[node.unknown < 0 ? red : black];
      Floats leak = reaction != nullptr ? simd::load_node(reaction + node.offset, lanes) : Floats{};
      for (int e = node.linked; e < node.edges; ++e) leak += simd::load_node(node.weight[e], lanes);
      if (node.unknown >= 0) add(leaks() + node.unknown * width, leak);
      for (int a = 0; a < node.linked; ++a) {
        const Floats share = simd::load_node(node.weight[a], lanes) *
                             simd::load_node(op_->inverse_diagonal[red] + node.offset, lanes);
        add(leaks() + node.neighbour[a] * width, share * leak);
        for (int b = a + 1; b < node.linked; ++b) {
          add(coupling(node.neighbour[a], node.neighbour[b] - node.neighbour[a]),
              share * simd::load_node(node.weight[b], lanes));
        }
      }
    }
  }

  /// Adds the fill from `earlier` rows to a block of row j's couplings, and returns their sum.
  Floats eliminate_into(Index j, Index ahead, Index earlier, const float* scaled) {
    float* to = coupling(j, ahead);
    std::array<Floats, block> sums{};
    const Index step = (row_ - 1) * width;
    for (Index back = earlier; back >= 1; --back) {
      const Floats share = load(scaled + back * width);
#pragma GCC unroll 4
      for (Index i = 0; i < block; ++i) sums[i] += share * load(to - back * step + i * width);
    }
#pragma GCC unroll 4
    for (Index i = 0; i < block; ++i) {
      sums[i] += load(to + i * width);
      store(to + i * width, sums[i]);
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  /// Σ a[i a_step] b[i b_step] for i from `count` down to 1: the newest value is needed last.
  static MLSGD_INLINE Floats dot(const float* a, Index a_step, const float* b, Index b_step,
                                 Index count) {
    Floats even{};
    Floats odd{};
    Index i = count;
    for (; i >= 2; i -= 2) {
      even += load(a + i * a_step) * load(b + i * b_step);
      odd += load(a + (i - 1) * a_step) * load(b + (i - 1) * b_step);
    }
    return i == 1 ? even + odd + load(a + a_step) * load(b + b_step) : even + odd;
  }

  /// Between unknown j and unknown j + ahead. Zeros follow each row, for the last block to read.
  float* coupling(Index j, Index ahead) { return couplings_.data() + (j * row_ + ahead) * width; }
  float* vector(Index number) { return vectors_.data() + number * std::ssize(unknowns_) * width; }
  float* leaks() { return vector(0); }
  float* pivots() { return vector(1); }

  const GridOperator* op_;
  Index band_;
  Index row_ = 0;
  std::vector<Index> unknowns_;  ///< Their offsets in a field.
  std::vector<Junction> junctions_;
  Buffer<float> couplings_;
  Buffer<float> vectors_;
};

}  // namespace mlsgd::detail::boxes
