#pragma once

#include <mlsgd/fem/box_grid.hpp>
#include <vector>

namespace mlsgd::detail::boxes {

/// A row of nodal values with its neighbours, which are zero outside the box.
template <int Dim>
struct Neighbourhood {
  std::array<const float*, 3> sheets;  ///< The row in the sheet below, in its own and above.
  Index lanes;
  Index row_pitch;

  /// The row moved one node up along the axes of one set of bits, and down along another.
  [[nodiscard]] MLSGD_INLINE const float* moved(int up, int down = 0) const {
    const auto along = [=](int axis) { return (up >> axis & 1) - (down >> axis & 1); };
    return sheets[1 + along(Dim - 1)] + (Dim > 1 ? along(0) * lanes : 0) +
           (Dim > 2 ? along(1) * row_pitch : 0);
  }
};

/// Slides over a rank's nodes with a few sheets in memory, so that values are made and used row by
/// row and never stored for the whole grid.
template <int Dim>
class Window {
 public:
  struct Row {
    Index sheet;
    Index number;
    [[nodiscard]] Position start() const { return BoxGrid<Dim>::row_start(sheet, number); }
  };

  Window(const BoxGrid<Dim>& grid, int lanes)
      : grid_(&grid),
        lanes_(lanes),
        row_pitch_(round_up(grid.row_nodes * lanes, width) + width),
        sheet_size_((Dim == 3 ? grid.rows + 2 : 1) * row_pitch_) {}

  /// At most; threads that split a sample have a window each, and at least 16 sheets.
  [[nodiscard]] double bytes() const {
    const Index pieces = std::min(most_pieces(), piece_count(grid_->own_nodes() * lanes_));
    return 4.0 * static_cast<double>(pieces * storage());
  }

  /// `fill(row, values)` writes a row's values, and nothing beyond them. `use(row, around,
  /// scratch)` is called for each row of this rank, and may overwrite a row of scratch with whole
  /// vectors.
  void slide(Callback<Row, float*> fill, Callback<Row, const Neighbourhood<Dim>&, float*> use) {
    const Range own = grid_->own;
    if (own.empty()) return;
    const Index pieces = std::min(most_pieces(), piece_count(grid_->own_nodes() * lanes_));
    while (std::ssize(storage_) < pieces) storage_.emplace_back(storage());
    parallel_for(pieces, [&](Index piece) {
      const Index begin = own.begin + own.size() * piece / pieces;
      const Index end = own.begin + own.size() * (piece + 1) / pieces;
      std::array<float*, depth> ring{};
      for (Index i = 0; i < depth; ++i) {
        ring[i] = storage_[piece].data() + width + (Dim == 3 ? row_pitch_ : 0) + i * sheet_size_;
      }
      float* scratch = ring.back() + sheet_size_ + width;
      for (Index sheet = begin - 1; sheet < end + depth - 2; ++sheet) {
        float* newest = ring[0];
        for (Index i = 1; i < depth; ++i) ring[i - 1] = ring[i];
        ring.back() = newest;
        for (Index row = 0; sheet <= end && row < grid_->rows; ++row) {
          if (grid_->sheets.contains(sheet)) {
            fill(Row{sheet, row}, newest + row * row_pitch_);
          } else {
            std::fill_n(newest + row * row_pitch_, row_pitch_, 0.F);
          }
        }
        const Index used = sheet + 2 - depth;
        for (Index row = 0; used >= begin && row < grid_->rows; ++row) {
          const Index at = row * row_pitch_;
          use(Row{used, row},
              Neighbourhood<Dim>{{ring[0] + at, ring[1] + at, ring[2] + at}, lanes_, row_pitch_},
              scratch);
        }
      }
    });
  }

 private:
  /// A row that was only just written is slow to read at an offset, so in 2D the window fills one
  /// row ahead.
  static constexpr Index depth = Dim == 2 ? 4 : 3;

  [[nodiscard]] Index most_pieces() const { return std::max<Index>(grid_->own.size() / 16, 1); }
  [[nodiscard]] Index storage() const { return depth * sheet_size_ + 2 * row_pitch_ + 4 * width; }

  const BoxGrid<Dim>* grid_;
  int lanes_;
  Index row_pitch_;
  Index sheet_size_;
  std::vector<Buffer<float>> storage_;
};

}  // namespace mlsgd::detail::boxes
