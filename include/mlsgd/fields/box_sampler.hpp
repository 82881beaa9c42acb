#pragma once

#include <memory>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/fields/box_passes.hpp>
#include <mlsgd/parallel/placement.hpp>

namespace mlsgd {

namespace detail {

/// Draws a Matérn field at the nodes of one level of a box. On a team `draw` is collective and
/// gives this rank's range of Box::partition.
///
/// Noise is addressed by frequency, so the samplers of two levels are coupled mode by mode when
/// they are handed the same noise. Threads and ranks never change the bits; lanes change the
/// rounding.
template <int Dim>
class BoxMaternSampler {
 public:
  using Input = Vector;

  BoxMaternSampler(std::shared_ptr<const detail::BoxSpectrum<Dim>> spectrum, Team team)
      : spectrum_(std::move(spectrum)), team_(std::move(team)) {}

  void draw(const Noise& noise, Vector& y);

  void draw_lanes(const LaneNoise& noise, Lanes& y);

 private:
  using Points = detail::Buffer<detail::ComplexLanes>;
  static constexpr int last = Dim - 1;
  static constexpr Index least_floats_for_a_thread = 1 << 14;

  /// What one thread needs. The planes serve 3D.
  struct Scratch {
    Points line;
    Points plane_modes;
    Points plane;
  };

  static detail::ComplexLanes* reserve(Points& buffer, Index points) {
    if (buffer.size() < points) {
      buffer = {};
      buffer = Points(points);
    }
    return buffer.data();
  }

  static float* as_floats(detail::ComplexLanes* points) { return reinterpret_cast<float*>(points); }
  static Index tiles_of(Index floats) { return detail::divide_up(floats, detail::tile_floats); }

  void draw_any(const detail::FieldNoise& noise, Lanes& y) {
    const auto& spectrum = *spectrum_;
    y.resize(spectrum.nodes.size(), detail::lanes_of(noise));
    if (spectrum.deviation == 0) {
      std::fill_n(y.data(), y.size() * y.lanes(), spectrum.constant_mean);
    } else if constexpr (Dim == 1) {
      draw_line(spectrum, noise, y);
    } else {
      Index layer = y.lanes();
      for (int axis = 0; axis < last; ++axis) layer *= spectrum.synthesis[axis].nodes();
      const Range mine = spectrum.modes[team_.rank()];
      const detail::ModeTiles drawn{
          reserve(modes_, detail::ModeTiles::points(tiles_of(layer), mine.size())), mine};
      draw_modes(noise, layer, drawn);
      if (team_.size() == 1) {
        sum_last_axis({&drawn, 1}, y.data(), layer);
      } else {
        sum_last_axis_on_team(drawn, y.data(), layer);
      }
    }
    add_varying_mean(y);
  }

  /// Every rank draws the whole of a 1D field.
  void draw_line(const detail::BoxSpectrum<1>& spectrum, const detail::FieldNoise& noise,
                 Lanes& y) {
    share_out(1, 0, [&](Index, Scratch& scratch) {
      detail::ComplexLanes* const line = scratch.line.data();
      detail::pass_along_line(spectrum, noise, line);
      // With one lane, each store overwrites the last one's excess.
      for (Index i = 0; i < y.size(); ++i) {
        simd::store(&y(i, 0), line[spectrum.nodes.begin + i].re * spectrum.deviation +
                                  spectrum.constant_mean);
      }
    });
  }

  /// Sums all axes but the last, for this rank's modes of that one.
  void draw_modes(const detail::FieldNoise& noise, Index layer, const detail::ModeTiles& out) {
    const Index grain = Dim == 2 ? simd::width : 1;
    share_out(detail::divide_up(out.modes.size(), grain), layer * out.modes.size(),
              [&](Index task, Scratch& scratch) {
                const Index first = out.modes.begin + task * grain;
                if constexpr (Dim == 2) {
                  detail::pass_along_x(*spectrum_, noise, out.modes.overlap({first, first + grain}),
                                       0, 0, scratch.line.data(), out);
                } else {
                  for (const unsigned sine : {0U, 1U}) {
                    const detail::ComplexLanes* plane = draw_plane(noise, first, sine, scratch);
                    for (Index tile = 0; tile < tiles_of(layer); ++tile)
                      plane[tile].store(out.at(tile, first) + sine);
                  }
                }
              });
  }

  /// The 2D field that multiplies the cosine or the sine of mode z.
  const detail::ComplexLanes* draw_plane(const detail::FieldNoise& noise, Index z, unsigned sine,
                                         Scratch& scratch) const {
    const auto& spectrum = *spectrum_;
    const detail::LineSynthesis& along_y = spectrum.synthesis[1];
    const Index row = spectrum.synthesis[0].nodes() * detail::lanes_of(noise);
    const Range all{0, along_y.modes()};
    const detail::ModeTiles rows{
        reserve(scratch.plane_modes, detail::ModeTiles::points(tiles_of(row), all.size())), all};
    for (Index y = 0; y < all.end; y += simd::width) {
      detail::pass_along_x(spectrum, noise, all.overlap({y, y + simd::width}), z,
                           spectrum.codes[last][z] | sine, scratch.line.data(), rows);
    }
    const Index tiles = tiles_of(row * along_y.nodes());
    detail::ComplexLanes* const plane = reserve(scratch.plane, tiles);
    plane[tiles - 1] = detail::ComplexLanes{};
    for (Index tile = 0; tile < tiles_of(row); ++tile) {
      detail::pass_across(along_y, {&rows, 1}, tile, scratch.line.data(), {as_floats(plane), row});
    }
    return plane;
  }

  void sum_last_axis(std::span<const detail::ModeTiles> parts, float* out, Index layer) {
    const auto& spectrum = *spectrum_;
    const detail::LineSynthesis& along = spectrum.synthesis[last];
    share_out(tiles_of(layer), layer * along.nodes(), [&](Index tile, Scratch& scratch) {
      detail::pass_across(along, parts, tile, scratch.line.data(),
                          {out, layer, spectrum.deviation, spectrum.constant_mean});
    });
  }

  /// The ranks trade their modes for columns of whole lines, sum these, and trade them for slabs.
  void sum_last_axis_on_team(const detail::ModeTiles& drawn, float* out, Index layer) {
    using detail::ModeTiles;
    const auto& spectrum = *spectrum_;
    const auto tiles = [&](int rank) {
      return Range{tiles_of(layer) * rank / team_.size(),
                   tiles_of(layer) * (rank + 1) / team_.size()};
    };
    const auto columns = [&](int rank) {
      return Range{tiles(rank).begin * detail::tile_floats, tiles(rank).end * detail::tile_floats}
          .overlap({0, layer});
    };
    const Index my_tiles = tiles(team_.rank()).size();
    const Index my_columns = columns(team_.rank()).size();
    const Index my_layers = spectrum.slabs[team_.rank()].size();
    const detail::LineSynthesis& along = spectrum.synthesis[last];

    detail::ComplexLanes* const inbox = reserve(
        inbox_, std::max(ModeTiles::points(my_tiles, along.modes()), tiles_of(my_layers * layer)));
    parts_.clear();
    for (const Range modes : spectrum.modes)
      parts_.push_back({inbox + ModeTiles::points(my_tiles, modes.begin), modes});
    all_to_all(
        [&](int to) {
          return std::span(drawn.at(tiles(to).begin, drawn.modes.begin),
                           drawn.at(tiles(to).end, drawn.modes.begin));
        },
        [&](int from) {
          return std::span(parts_[from].data,
                           ModeTiles::points(my_tiles, parts_[from].modes.size()));
        });

    float* const summed = as_floats(reserve(modes_, tiles_of(my_columns * along.nodes())));
    sum_last_axis(parts_, summed, my_columns);
    const auto arrived = [&](int from) {
      return std::span(as_floats(inbox) + my_layers * columns(from).begin,
                       my_layers * columns(from).size());
    };
    all_to_all(
        [&](int to) {
          return std::span(summed + spectrum.slabs[to].begin * my_columns,
                           spectrum.slabs[to].size() * my_columns);
        },
        arrived);
    for (int from = 0; from < team_.size(); ++from) {
      const Range part = columns(from);
      for (Index i = 0; i < my_layers; ++i) {
        std::copy_n(arrived(from).data() + i * part.size(), part.size(),
                    out + i * layer + part.begin);
      }
    }
  }

  template <std::invocable<int> Outgoing, std::invocable<int> Incoming>
  void all_to_all(const Outgoing& outgoing, const Incoming& incoming) {
    sends_.clear();
    receives_.clear();
    for (int rank = 0; rank < team_.size(); ++rank) {
      const auto out = outgoing(rank);
      const auto in = incoming(rank);
      if (rank == team_.rank()) {
        std::copy(out.begin(), out.end(), in.begin());
        continue;
      }
      if (!out.empty()) sends_.push_back({rank, std::as_bytes(out)});
      if (!in.empty()) receives_.push_back({rank, std::as_writable_bytes(in)});
    }
    team_.exchange(sends_, receives_);
  }

  /// Runs the tasks on as many threads as are available and worth their start.
  template <std::invocable<Index, Scratch&> Task>
  void share_out(Index tasks, Index floats, const Task& task) {
    const Index most = std::min(tasks, floats / least_floats_for_a_thread);
    const Index threads = most > 1 ? std::min<Index>(most, available_threads()) : 1;
    while (std::ssize(scratch_) < threads) {
      Index room = 0;
      for (const auto& axis : spectrum_->axes)
        room = std::max(room, detail::LineSynthesis::room(axis));
      scratch_.push_back({Points(room), {}, {}});
    }
    parallel_for(threads, [&](Index thread) {
      for (Index i = tasks * thread / threads; i < tasks * (thread + 1) / threads; ++i)
        task(i, scratch_[thread]);
    });
  }

  void add_varying_mean(Lanes& y) const {
    const std::vector<float>& mean = spectrum_->varying_mean;
    if (mean.empty()) return;
    if (y.lanes() == 1) {
      Index i = 0;
      for (; i + simd::width <= y.size(); i += simd::width)
        simd::store(&y(i, 0), simd::load(&y(i, 0)) + simd::load(&mean[i]));
      for (; i < y.size(); ++i) y(i, 0) += mean[i];
      return;
    }
    for (Index i = 0; i < y.size(); ++i) simd::store(&y(i, 0), simd::load(&y(i, 0)) + mean[i]);
  }

  std::shared_ptr<const detail::BoxSpectrum<Dim>> spectrum_;
  Team team_;
  Points modes_;
  Points inbox_;
  Lanes single_;
  std::vector<Scratch> scratch_;
  std::vector<detail::ModeTiles> parts_;
  std::vector<Send> sends_;
  std::vector<Receive> receives_;
};

template <int Dim>
void BoxMaternSampler<Dim>::draw(const Noise& noise, Vector& y) {
  draw_any(detail::FieldNoise(noise), single_);
  y.resize(single_.size());
  std::copy_n(single_.data(), single_.size(), y.data());
}

template <int Dim>
void BoxMaternSampler<Dim>::draw_lanes(const LaneNoise& noise, Lanes& y) {
  detail::require(noise.lanes() == 1 || noise.lanes() == simd::width,
                  "matern: the lanes must be 1 or {}, got {}", simd::width, noise.lanes());
  draw_any(noise.lanes() == 1 ? detail::FieldNoise(noise.sample(0)) : detail::FieldNoise(noise), y);
}

}  // namespace detail

#if defined(MLSGD_COMPILED)
extern template class detail::BoxMaternSampler<1>;
extern template class detail::BoxMaternSampler<2>;
extern template class detail::BoxMaternSampler<3>;
#endif

}  // namespace mlsgd
