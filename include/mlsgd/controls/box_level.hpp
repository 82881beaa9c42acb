#pragma once

#include <mlsgd/controls/box_stencils.hpp>
#include <mlsgd/controls/mesh_level.hpp>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/parallel/exact_sum.hpp>
#include <mutex>

namespace mlsgd::detail {

/// On a box the work goes by rows along x, on this rank's slab. A row's arithmetic is the same
/// whoever owns it, so the bits do not depend on the ranks.
template <int Dim>
class ControlLevel<Box<Dim>> {
 public:
  ControlLevel(const Box<Dim>& box, const ControlAction<Dim>& action, int level, const Team& team)
      : team_(team), slabs_(box.slabs(level, team.size())), layer_(box.stride(level, Dim - 1)) {
    for (int axis = 0; axis < Dim; ++axis) cells_[axis] = box.cells(level, axis);
    own_ = block(slabs_[team.rank()]);
    const Range layers = slabs_[team.rank()];
    const auto* inside = std::get_if<InRegion<Dim>>(&action);
    if (inside != nullptr && inside->region.constant()) {
      tabulate_plain_rows(box, level);
    } else {
      const Range around = Range{layers.begin - 1, layers.end}.overlap({0, cells_[Dim - 1]});
      const Index each = box.simplices(level) / cells_[Dim - 1];
      support_ = ControlSupport<Dim>(box, action, level, owned(),
                                     {around.begin * each, around.end * each});
    }
    for (int kind = 0; kind < kinds; ++kind) first_cell_[kind] = box.simplex(level, kind);
    for (const Range slab : slabs_) {
      const Range around{slab.begin - 1, slab.end + 1};
      near_layers_.push_back(slab.empty() ? Range{} : around.overlap({0, cells_[Dim - 1] + 1}));
    }
    if (level == 0) return;
    for (const Range slab : slabs_) {
      parent_layers_.push_back(slab.empty() ? Range{} : Range{slab.begin / 2, slab.end / 2 + 1});
    }
    for (const Range slab : box.slabs(level - 1, team.size())) {
      const Range around{2 * slab.begin - 1, 2 * slab.end};
      child_layers_.push_back(slab.empty() ? Range{} : around.overlap({0, cells_[Dim - 1] + 1}));
    }
  }

  [[nodiscard]] Range owned() const {
    return {own_.along[Dim - 1].begin * layer_, own_.along[Dim - 1].end * layer_};
  }
  [[nodiscard]] const ControlSupport<Dim>& support() const { return support_; }

  [[nodiscard]] std::span<const double> weights() const {
    if (plain_rows_.empty()) return support_.weights;
    std::call_once(expanded_, [this] {
      all_plain_.resize(static_cast<std::size_t>(owned().size()));
      own_.for_each_row([this](Index y, Index z) {
        std::copy_n(weight_row(y, z), own_.row_size(), &all_plain_[own_.offset(y, z)]);
      });
    });
    return all_plain_;
  }

  [[nodiscard]] double dot(const double* a, const double* b) const {
    ExactSum total;
    own_.for_each_row([&](Index y, Index z) {
      const double* w = weight_row(y, z);
      const Index at = own_.offset(y, z);
      if constexpr (Dim == 1) {  // Here the ranks cut the row itself.
        for (Index i = 0; i < own_.row_size(); ++i) total.add(w[i] * a[i] * b[i]);
      } else {
        total.add(control_rows::weighted_dot(w, a + at, b + at, own_.row_size()));
      }
    });
    ExactSum::combine(team_, {&total, 1});
    return total.value();
  }

  void mass(const double* values, double* out) const {
    const Range near = near_layers_[team_.rank()];
    std::vector<double> fetched;
    if (team_.size() > 1) {
      fetched.resize(static_cast<std::size_t>(near.size() * layer_));
      redistribute(team_, slabs_, near_layers_, values, fetched.data(), layer_);
      values = fetched.data();
    }
    if (near.empty()) return;
    if (stencils_.empty()) {
      support_.mass([this](Index i) { return simplex(i); }, owned(), values, near.begin * layer_,
                    out);
      return;
    }
    values += owned().begin - near.begin * layer_;
    const Range row = own_.along[0];
    own_.for_each_row([&](Index y, Index z) {
      for (Index x = row.begin, count = 0; x < row.end; x += count) {
        // In 1D the ranks cut the row, which must not move nodes between vector and scalar code.
        count = Dim > 1 && place(0, x) == 1 ? cells_[0] - 1 : 1;
        const Index at = own_.offset(y, z) + x - row.begin;
        stencil(x, y, z).apply(values + at, out + at, count);
      }
    });
  }

  template <std::floating_point T>
  void interpolate(const ControlLevel& below, const T* coarse, T* fine, int lanes) const {
    const Block from = below.block(parent_layers_[team_.rank()]);
    if (team_.size() > 1) {
      thread_local std::vector<T> fetched;
      fetched.resize(static_cast<std::size_t>(from.size() * lanes));
      redistribute(team_, below.slabs_, parent_layers_, coarse, fetched.data(),
                   below.layer_ * lanes);
      coarse = fetched.data();
    }
    own_.for_each_row([&](Index y, Index z) {
      control_rows::interpolate(coarse + from.offset(y / 2, z / 2) * lanes,
                                coarse + from.offset((y + 1) / 2, (z + 1) / 2) * lanes,
                                fine + own_.offset(y, z) * lanes, own_.row_size(), lanes);
    });
  }

  /// A coarse node takes half from each fine node that is a step of 0 or 1 on every axis ahead of
  /// it, and likewise behind it.
  void coarsen(const ControlLevel& below, const double* fine, double* coarse) const {
    const Block from = block(child_layers_[team_.rank()]);
    const std::vector<double> fetched =
        team_.size() > 1 ? fetch_weighted(fine) : std::vector<double>();
    const Index count = from.row_size();
    const Index padded = count + 4;
    std::vector<double> scratch(static_cast<std::size_t>(3 * padded));
    double* const product = scratch.data();
    const auto add_row = [&](Index y, Index z, double* sum) {
      if (!from.along[1].contains(y) || !from.along[2].contains(z)) return;
      const Index at = from.offset(y, z);
      if (fetched.empty())
        dense::multiply({product, count}, {weight_row(y, z), count}, {fine + at, count});
      dense::add({sum, count}, 1, {fetched.empty() ? product : &fetched[at], count});
    };
    double* const ahead = product + padded + 1;
    double* const behind = ahead + padded;
    const Index skip = 2 * below.own_.along[0].begin - from.along[0].begin;
    below.own_.for_each_row([&](Index y, Index z) {
      std::fill_n(ahead, count, 0.0);
      std::fill_n(behind, count, 0.0);
      for (Index step = 0; step < 1 << (Dim - 1); ++step) {
        add_row(2 * y + step % 2, 2 * z + step / 2, ahead);
        add_row(2 * y - step % 2, 2 * z - step / 2, behind);
      }
      control_rows::gather(ahead + skip, behind + skip, below.weight_row(y, z),
                           coarse + below.own_.offset(y, z), below.own_.row_size());
    });
  }

 private:
  static constexpr int kinds = Box<Dim>::simplices_per_cell;

  /// The nodes of some layers, stored on their own.
  struct Block {
    std::array<Range, 3> along;

    [[nodiscard]] Index row_size() const { return along[0].size(); }
    [[nodiscard]] Index size() const { return row_size() * along[1].size() * along[2].size(); }
    [[nodiscard]] Index offset(Index y, Index z) const {
      return ((z - along[2].begin) * along[1].size() + y - along[1].begin) * row_size();
    }
    template <std::invocable<Index, Index> Body>
    void for_each_row(const Body& body) const {
      if (row_size() == 0) return;
      for (Index z = along[2].begin; z < along[2].end; ++z) {
        for (Index y = along[1].begin; y < along[1].end; ++y) body(y, z);
      }
    }
  };

  [[nodiscard]] Block block(Range layers) const {
    Block nodes{};
    for (int axis = 0; axis < 3; ++axis) nodes.along[axis] = {0, cells_[axis] + 1};
    nodes.along[Dim - 1] = layers;
    return nodes;
  }

  /// 0 at the low end of an axis, 1 inside and 2 at the high end.
  [[nodiscard]] int place(int axis, Index at) const {
    return at == 0 ? 0 : (at < cells_[axis] ? 1 : 2);
  }

  [[nodiscard]] const double* weight_row(Index y, Index z) const {
    if (plain_rows_.empty()) return &support_.weights[own_.offset(y, z)];
    return &plain_rows_[(place(1, y) + 3 * place(2, z)) * own_.row_size()];
  }

  [[nodiscard]] const NodeStencil& stencil(Index x, Index y, Index z) const {
    return stencils_[place(0, x) + 3 * place(1, y) + 9 * place(2, z)];
  }

  void tabulate_plain_rows(const Box<Dim>& box, int level) {
    const double share = box.measure() / static_cast<double>(box.simplices(level)) / (Dim + 1);
    for (int row = 0; row < (Dim == 3 ? 9 : 2 * Dim - 1); ++row) {
      for (int x = 0; x < 3; ++x)
        stencils_.push_back(NodeStencil::at(box, level, {x, row % 3, row / 3}));
      for (Index x = own_.along[0].begin; x < own_.along[0].end; ++x) {
        plain_rows_.push_back(stencils_[3 * row + place(0, x)].simplices * share);
      }
    }
  }

  /// Box::simplex, with fewer divisions.
  [[nodiscard]] Simplex<Dim> simplex(Index number) const {
    const Index cell = number / kinds;
    const Index row = Dim > 1 ? cell / cells_[0] : 0;
    const Index corner = cell + row + (Dim > 2 ? row / cells_[1] * (cells_[0] + 1) : 0);
    Simplex<Dim> nodes = first_cell_[number % kinds];
    for (Index& node : nodes) node += corner;
    return nodes;
  }

  /// The weights times `fine`, on the layers around this rank's coarse slab. Collective.
  [[nodiscard]] std::vector<double> fetch_weighted(const double* fine) const {
    std::vector<double> mine(static_cast<std::size_t>(owned().size()));
    own_.for_each_row([&](Index y, Index z) {
      const Index at = own_.offset(y, z);
      const Index count = own_.row_size();
      dense::multiply({&mine[at], count}, {weight_row(y, z), count}, {fine + at, count});
    });
    std::vector<double> fetched(
        static_cast<std::size_t>(child_layers_[team_.rank()].size() * layer_));
    redistribute(team_, slabs_, child_layers_, mine.data(), fetched.data(), layer_);
    return fetched;
  }

  Team team_;
  Partition slabs_;          ///< They begin on even layers.
  Partition parent_layers_;  ///< Of the level below, under each rank's slab.
  Partition child_layers_;   ///< Of this level, around each rank's slab of the level below.
  Partition near_layers_;    ///< Each rank's slab and the layers next to it.
  Index layer_;
  std::array<Simplex<Dim>, kinds> first_cell_{};
  std::array<Index, 3> cells_{};
  Block own_{};
  ControlSupport<Dim> support_;
  /// Without a region there are only a few different rows of weights.
  std::vector<double> plain_rows_;
  std::vector<NodeStencil> stencils_;
  mutable std::once_flag expanded_;
  mutable std::vector<double> all_plain_;
};

}  // namespace mlsgd::detail
