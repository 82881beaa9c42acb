#pragma once

#include <bit>
#include <mlsgd/core/buffer.hpp>
#include <mlsgd/parallel/team.hpp>
#include <mlsgd/simd/rows.hpp>

namespace mlsgd::detail::boxes {

using simd::Floats;
using simd::load;
using simd::store;
using simd::width;

/// A node by its number along each axis; 0 along axes that the grid lacks.
using Position = std::array<Index, 3>;

/// A node is red if its numbers add up to an even one. All its neighbours have the other colour.
inline constexpr int red = 0;
inline constexpr int black = 1;

/// A value at every node: the field of the red nodes and that of the black ones.
using Pair = std::array<float*, 2>;

struct GridShape {
  int dim = 1;
  Position cells{};
  std::array<double, 3> spacing{};
  std::array<bool, 6> fixed{};  ///< The sides on which the solution is zero.
  int lanes = 1;

  [[nodiscard]] int last() const { return dim - 1; }

  /// The nodes along an axis that carry unknowns.
  [[nodiscard]] Range free(int axis) const {
    return {fixed[2 * axis] ? 1 : 0, cells[axis] + (fixed[2 * axis + 1] ? 0 : 1)};
  }

  [[nodiscard]] bool is_free(const Position& at) const {
    return free(0).contains(at[0]) && free(1).contains(at[1]) && free(2).contains(at[2]);
  }

  [[nodiscard]] Index unknowns() const { return free(0).size() * free(1).size() * free(2).size(); }

  /// The pairs of nodes that are stored along an axis. Between two fixed sides the last node is
  /// left out: a step past the end lands on the next row's first node, which is zero as well.
  [[nodiscard]] Index pairs(int axis) const {
    const bool trimmed = fixed[2 * axis + 1] && (fixed[2 * axis] || axis == last());
    return (cells[axis] + 1) / 2 + (trimmed ? 0 : 1);
  }
};

/// How a grid lies in memory, such that every stencil is a loop with unit stride.
///
/// The parities of a node's numbers, one bit for each axis, sort the nodes into 2^dim sub-lattices.
/// A field holds those of one colour, cut into layers across the last axis; a layer thus covers two
/// sheets of nodes. Within it each sub-lattice has a slot, and zeros lie between the slots. A rank
/// numbers its own layers from 0, and keeps a halo layer on either side.
class Lattice {
 public:
  struct Place {
    int colour;
    Index offset;
  };

  /// `owned` deals the layers out to the ranks.
  [[gnu::cold]] Lattice(const GridShape& grid, Team ranks, Partition owned)
      : shape(grid), team(std::move(ranks)), owners(std::move(owned)) {
    for (int axis = 0; axis < 3; ++axis) stored_[axis] = 2 * shape.pairs(axis);
    Index floats = shape.lanes;
    Index gap = 0;
    for (int axis = 0; axis < shape.last(); ++axis) {
      stride[axis] = floats;
      gap += floats;  // Interpolation steps along two axes at once.
      floats *= shape.pairs(axis);
    }
    slot_length = round_up(floats, width);
    slot_stride = slot_length + round_up(gap, width);
    stride[shape.last()] = pitch = slot_stride * slots();
    own_sheets_ = near_sheets_ = near_layers_ = owners;
    for (int rank = 0; rank < std::ssize(owners); ++rank) {
      own_sheets_[rank] = {2 * owners[rank].begin, 2 * owners[rank].end};
      if (!owners[rank].empty()) give_halos(rank);
    }
    first = owners[team.rank()].begin;
    layers = owners[team.rank()].size();
    shared = std::count_if(owners.begin(), owners.end(), [](Range r) { return !r.empty(); }) > 1;
  }

  /// The grid whose sheets of nodes are dealt out as `sheets`, with every cut at an even number.
  static Lattice over_sheets(const GridShape& shape, const Team& team, const Partition& sheets) {
    const Index end = shape.pairs(shape.last());
    Partition owned;
    for (const Range part : sheets) {
      const auto layer = [&](Index sheet) {
        return sheet > shape.cells[shape.last()] ? end : std::min(sheet / 2, end);
      };
      owned.push_back({layer(part.begin), layer(part.end)});
    }
    Lattice lattice(shape, team, owned);
    // A rank whose only sheet is not stored still needs to see the one below.
    for (int rank = 0; rank < team.size(); ++rank) {
      if (sheets[rank].empty() || !owned[rank].empty()) continue;
      lattice.give_halos(rank);
      lattice.shared = true;
    }
    return lattice;
  }

  [[nodiscard]] int slots() const { return 1 << shape.last(); }
  static int colour(int parity) { return (parity ^ parity >> 1 ^ parity >> 2) & 1; }
  static int parity(int colour_of, int slot) { return 2 * slot + (colour(slot) ^ colour_of); }
  [[nodiscard]] Index offset(int parity) const { return (parity >> 1) * slot_stride; }
  [[nodiscard]] float* sub(const Pair& pair, int parity) const {
    return pair[colour(parity)] + offset(parity);
  }

  /// The sum of the strides of the axes whose bits are set.
  [[nodiscard]] Index step(int axes) const {
    return (axes & 1) * stride[0] + (axes >> 1 & 1) * stride[1] + (axes >> 2) * stride[2];
  }

  [[nodiscard]] bool stores(const Position& at) const {
    return at[0] < stored_[0] && at[1] < stored_[1] && at[2] < stored_[2];
  }

  [[nodiscard]] Place locate(const Position& at) const {
    const auto bits = static_cast<int>((at[0] & 1) | (at[1] & 1) << 1 | (at[2] & 1) << 2);
    return {colour(bits), offset(bits) + (at[0] >> 1) * stride[0] + (at[1] >> 1) * stride[1] +
                              (at[2] >> 1) * stride[2] - first * pitch};
  }

  [[nodiscard]] float* find(const Pair& pair, const Position& at) const {
    const Place place = locate(at);
    return pair[place.colour] + place.offset;
  }

  /// Stores the row of nodes along x that starts at `start`. In 1D a row is one node.
  void write_row(const float* row, const Position& start, const Pair& to) const {
    if (!stores(start)) return;
    const Place place = locate(start);
    simd::split_row(row, to[place.colour] + place.offset, to[1 - place.colour] + place.offset,
                    stored_row(), shape.lanes);
  }

  /// The inverse of write_row. Nodes that are not stored read as zero.
  void read_row(const Pair& from, const Position& start, float* row) const {
    const Index stored = stores(start) ? stored_row() : 0;
    if (stored > 0) {
      const Place place = locate(start);
      simd::merge_row(from[place.colour] + place.offset, from[1 - place.colour] + place.offset, row,
                      stored, shape.lanes);
    }
    const Index floats = row_nodes() * shape.lanes;
    for (Index i = stored * shape.lanes; i < floats; i += width) {
      simd::store_within(row + i, Floats{}, floats - i);
    }
  }

  [[nodiscard]] Index row_nodes() const { return shape.dim == 1 ? 1 : shape.cells[0] + 1; }
  [[nodiscard]] Index stored_row() const { return std::min(row_nodes(), stored_[0]); }

  /// Fetches the sheet below and the sheet above this rank's nodes. Collective.
  template <class T>
  void exchange_halos(T* field) const {
    if (!shared || field == nullptr) return;
    if (shape.dim == 1) return exchange_layers(field);
    redistribute(team, own_sheets_, near_sheets_, field, field - pitch / 2, pitch / 2);
  }

  /// Fetches both halo layers whole. Collective.
  template <class T>
  void exchange_layers(T* field) const {
    if (shared) redistribute(team, owners, near_layers_, field, field - pitch, pitch);
  }

  GridShape shape;
  Team team;
  Partition owners;
  bool shared = false;    ///< Whether halos need exchanging.
  Index first = 0;        ///< The number of this rank's first layer in the whole grid.
  Index layers = 0;       ///< Of this rank.
  Position stride{};      ///< Between neighbours in a sub-lattice, in values.
  Index slot_length = 0;  ///< In values: a whole number of vectors.
  Index slot_stride = 0;
  Index pitch = 0;  ///< Between layers.

 private:
  void give_halos(int rank) {
    near_layers_[rank] = {owners[rank].begin - 1, owners[rank].end + 1};
    near_sheets_[rank] = {own_sheets_[rank].begin - 1, own_sheets_[rank].end + 1};
  }

  Position stored_{};  ///< The nodes along each axis that have a place.
  Partition own_sheets_;
  Partition near_sheets_;
  Partition near_layers_;
};

/// Storage for several fields of a lattice, zero at first.
template <class T = float>
class Fields {
 public:
  Fields() = default;
  Fields(const Lattice& lattice, int count) : Fields(lattice, count, lattice.layers) {}
  Fields(const Lattice& lattice, int count, Index layers)
      : margin_(margin(lattice)), size_(size(lattice, layers)), values_(count * size_) {}

  /// The start of layer 0.
  [[nodiscard]] T* operator[](int field) { return values_.data() + field * size_ + margin_; }
  [[nodiscard]] std::array<T*, 2> pair(int field) { return {(*this)[field], (*this)[field + 1]}; }

  static double bytes(const Lattice& lattice, int count) {
    return static_cast<double>(size(lattice, lattice.layers)) * count * sizeof(T);
  }

 private:
  /// A halo layer, and room for a diagonal step and a vector beyond it.
  static Index margin(const Lattice& lattice) {
    return lattice.pitch + lattice.slot_stride - lattice.slot_length + Index{2} * width;
  }

  /// Large fields start at different places within a page, or they would share cache sets.
  static Index size(const Lattice& lattice, Index layers) {
    constexpr Index page = 1024;
    constexpr Index stagger = 176;
    const Index needed = layers * lattice.pitch + 2 * margin(lattice);
    return needed < 8 * page ? needed : round_up(needed, page) + stagger;
  }

  Index margin_ = 0;
  Index size_ = 0;
  Buffer<T> values_;
};

}  // namespace mlsgd::detail::boxes
