#pragma once

#include <mlsgd/fields/box_spectrum.hpp>
#include <mlsgd/random/noise.hpp>
#include <mlsgd/simd/transpose.hpp>
#include <span>
#include <variant>

// The passes that turn noise into a field, one axis after the other.
//
// A layer is all the floats across an axis: nodes times lanes. It is cut into tiles of two vectors,
// which are the real and the imaginary part of one transform along that axis.

namespace mlsgd::detail {

inline constexpr Index tile_floats = Index{2} * simd::width;

/// One sample, whose lines fill the lanes, or a sample in each lane.
using FieldNoise = std::variant<Noise, LaneNoise>;

inline int lanes_of(const FieldNoise& noise) { return noise.index() == 0 ? 1 : simd::width; }

/// For each tile of a layer and each of some modes, the factors of its cosine and of its sine.
struct ModeTiles {
  ComplexLanes* data;
  Range modes;

  static Index points(Index tiles, Index modes) { return 2 * tiles * modes; }

  [[nodiscard]] ComplexLanes* at(Index tile, Index mode) const {
    return data + points(tile, modes.size()) + 2 * (mode - modes.begin);
  }
};

/// Where a pass writes: scale * value + shift, in layers of `size` floats.
struct Layers {
  float* data;
  Index size;
  float scale = 1;
  float shift = 0;
};

/// Fills `line` with the sum along x of modes, given each one's block number and amplitude.
template <class AnyNoise, class Number, class Amplitude>
MLSGD_INLINE void sum_noise(const LineSynthesis& along, const AnyNoise& noise, const Number& number,
                            const Amplitude& amplitude, ComplexLanes* line) {
  noise.for_each_block(along.modes(), number, [&](Index mode, const NormalBlock& xi) {
    const auto a = amplitude(mode);
    along.place(line, mode, {a * xi[0], a * xi[1]}, {a * xi[2], a * xi[3]});
  });
  along.sum(line);
}

/// One line of every sample. Its amplitudes lie `stride` apart.
[[gnu::flatten]] inline void sum_noise_of_samples(const LineSynthesis& along,
                                                  const std::uint64_t* codes,
                                                  const LaneNoise& noise, std::uint64_t others,
                                                  const float* amplitudes, Index stride,
                                                  ComplexLanes* line) {
  sum_noise(
      along, noise, [&](Index mode) { return codes[mode] | others; },
      [&](Index mode) { return amplitudes[mode * stride]; }, line);
}

/// A batch of lines of one sample.
[[gnu::flatten]] inline void sum_noise_of_batch(const LineSynthesis& along,
                                                const std::uint64_t* codes, const Noise& noise,
                                                const std::uint64_t* y_codes, std::uint64_t z_code,
                                                const float* amplitudes, ComplexLanes* line) {
  simd::Words low = low_word(z_code);
  simd::Words high = high_word(z_code);
  for (int lane = 0; lane < simd::width; ++lane) {
    low[lane] |= static_cast<std::uint32_t>(y_codes[lane]);
    high[lane] |= static_cast<std::uint32_t>(y_codes[lane] >> 32);
  }
  const auto number = [&](Index mode) {
    return std::array{low | low_word(codes[mode]), high | high_word(codes[mode])};
  };
  sum_noise(
      along, noise, number, [&](Index mode) { return simd::load(amplitudes + mode * simd::width); },
      line);
}

/// Turns a summed batch, which has a y mode in each lane, into tiles along x.
inline void transpose_into_tiles(const ComplexLanes* line, Index nodes, Range batch,
                                 ModeTiles out) {
  for (Index x = 0; x < nodes; x += simd::width) {
    const auto half = x % tile_floats == 0 ? &ComplexLanes::re : &ComplexLanes::im;
    ComplexLanes* to = out.at(x / tile_floats, batch.begin);
    for (const auto part : {&ComplexLanes::re, &ComplexLanes::im}) {
      simd::Square rows;
#pragma GCC unroll 16
      for (int i = 0; i < simd::width; ++i) rows[i] = line[x + i].*part;
      const simd::Square columns = simd::transposed(rows);
#pragma GCC unroll 16
      for (int i = 0; i < simd::width; ++i) {
        if (i < batch.size()) to[2 * i].*half = columns[i];
      }
      ++to;
    }
  }
  if (round_up(nodes, simd::width) % tile_floats == 0) return;
  ComplexLanes* const last = out.at(nodes / tile_floats, batch.begin);
  for (Index i = 0; i < 2 * batch.size(); ++i) last[i].im = simd::Floats{};
}

/// The pass along x for one batch. The real part of each line multiplies the cosine along y, and
/// the imaginary part the sine.
template <int Dim>
void pass_along_x(const BoxSpectrum<Dim>& spectrum, const FieldNoise& noise, Range batch, Index z,
                  std::uint64_t z_code, ComplexLanes* line, ModeTiles out) {
  const LineSynthesis& along = spectrum.synthesis[0];
  const std::uint64_t* const codes = spectrum.codes[0].data();
  const float* const amplitudes = spectrum.amplitudes(batch.begin, z);
  const Index nodes = along.nodes();
  if (const Noise* one = std::get_if<Noise>(&noise)) {
    sum_noise_of_batch(along, codes, *one, &spectrum.codes[1][batch.begin], z_code, amplitudes,
                       line);
    std::fill(line + nodes, line + round_up(nodes, simd::width), ComplexLanes{});
    transpose_into_tiles(line, nodes, batch, out);
    return;
  }
  for (Index y = batch.begin; y < batch.end; ++y) {
    sum_noise_of_samples(along, codes, std::get<LaneNoise>(noise), spectrum.codes[1][y] | z_code,
                         amplitudes + (y - batch.begin), simd::width, line);
    line[nodes] = ComplexLanes{};
    for (Index x = 0; x < nodes; x += 2) {
      ComplexLanes* const to = out.at(x / 2, y);
      ComplexLanes{line[x].re, line[x + 1].re}.store(to);
      ComplexLanes{line[x].im, line[x + 1].im}.store(to + 1);
    }
  }
}

/// The only pass in 1D, of which the real part is used. One sample has no lines to fill the lanes
/// with, so it draws the noise of consecutive modes in them, and sums in lane 0.
inline void pass_along_line(const BoxSpectrum<1>& spectrum, const FieldNoise& noise,
                            ComplexLanes* line) {
  const LineSynthesis& along = spectrum.synthesis[0];
  const float* const amplitudes = spectrum.amplitudes(0, 0);
  if (const auto* several = std::get_if<LaneNoise>(&noise)) {
    sum_noise_of_samples(along, spectrum.codes[0].data(), *several, 0, amplitudes, 1, line);
    return;
  }
  for (Index first = 0; first < along.modes(); first += simd::width) {
    const auto numbers = count_from(static_cast<std::uint64_t>(first));
    const NormalBlock xi = std::get<Noise>(noise).blocks(numbers[0], numbers[1]);
    for (Index mode = first; mode < std::min(first + simd::width, along.modes()); ++mode) {
      const auto part = [&](int i) {
        return simd::broadcast(amplitudes[mode] * xi[i][mode - first]);
      };
      along.place(line, mode, {part(0), part(1)}, {part(2), part(3)});
    }
  }
  along.sum(line);
}

/// The pass along y or z for one tile, whose modes may have come in several parts.
inline void pass_across(const LineSynthesis& along, std::span<const ModeTiles> parts, Index tile,
                        ComplexLanes* line, const Layers out) {
  for (const ModeTiles part : parts) {
    const ComplexLanes* from = part.at(tile, part.modes.begin);
    for (Index mode = part.modes.begin; mode < part.modes.end; ++mode, from += 2) {
      const ComplexLanes sine = from[1].times_i();
      along.place(line, mode, from[0] - sine, from[0] + sine);
    }
  }
  along.sum(line);
  const Index count = std::min(tile_floats, out.size - tile * tile_floats);
  const Index nodes = along.nodes();
  float* to = out.data + tile * tile_floats;
  for (Index node = 0; node < nodes; ++node, to += out.size) {
    const simd::Floats first = line[node].re * out.scale + out.shift;
    const simd::Floats second = line[node].im * out.scale + out.shift;
    if (count >= simd::width) simd::store(to, first);
    if (count == tile_floats) {
      simd::store(to + simd::width, second);
    } else if (count % simd::width != 0) {
      const simd::Floats rest = count > simd::width ? second : first;
      float* const tail = to + count / simd::width * simd::width;
      for (Index i = 0; i < count % simd::width; ++i) tail[i] = rest[i];
    }
  }
}

}  // namespace mlsgd::detail
