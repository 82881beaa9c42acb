#pragma once

#include <mlsgd/fields/axis_modes.hpp>

namespace mlsgd::detail {

/// Sums the modes of one axis at its nodes: Σ forward exp(iωx) + backward exp(-iωx), for one
/// complex line, that is two real ones, in each lane.
class LineSynthesis {
 public:
  explicit LineSynthesis(const AxisModes& modes)
      : fft_(2 * modes.half_period), nodes_(modes.cells + 1), slow_(modes.slow_count()) {
    const Index period = fft_.size();
    Index spare = period + 2;
    for (Index mode = 0; mode < modes.count(); ++mode) {
      const Index f = modes.frequency(mode);
      const Index k = f / 4;
      if (f % 4 != 0) {
        slots_.push_back({spare, spare + 1});
        spare += 2;
      } else if (k == 0 || 2 * k == period) {  // At the nodes both directions are one wave.
        slots_.push_back({fft_.slot(k), period + (k == 0 ? 0 : 1)});
      } else {
        slots_.push_back({fft_.slot(k), fft_.slot(period - k)});
      }
    }
    for (Index node = 0; node < nodes_ && slow_ > 0; ++node) {
      const double x = static_cast<double>(node) / static_cast<double>(modes.half_period);
      for (const Index f : AxisModes::slow_frequencies) {
        const double angle = AxisModes::angular_unit * static_cast<double>(f) * x;
        slow_waves_.push_back(static_cast<float>(std::cos(angle)));
        slow_waves_.push_back(static_cast<float>(std::sin(angle)));
      }
    }
  }

  /// The points that `line` must hold. A whole tile can be read from any node on.
  static Index room(const AxisModes& modes) {
    return 2 * modes.half_period + 2 + 2 * modes.slow_count() + Index{2} * simd::width;
  }

  [[nodiscard]] Index modes() const { return std::ssize(slots_); }
  [[nodiscard]] Index nodes() const { return nodes_; }

  MLSGD_INLINE void place(ComplexLanes* line, Index mode, const ComplexLanes& forward,
                          const ComplexLanes& backward) const {
    const auto [first, second] = slots_[mode];
    forward.store(line + first);
    backward.store(line + second);
  }

  /// Once every mode is placed: leaves the sum at node j in line[j].
  [[gnu::noinline]] void sum(ComplexLanes* line) const {
    const ComplexLanes* const spare = line + fft_.size();
    (line[0] + spare[0]).store(line);
    ComplexLanes* const fastest = line + slots_.back()[0];
    (*fastest + spare[1]).store(fastest);
    fft_.transform(line);
    if (slow_ > 0) add_slow_waves(spare + 2, line);
  }

 private:
  void add_slow_waves(const ComplexLanes* placed, ComplexLanes* line) const {
    constexpr int count = 2 * AxisModes::slow_frequencies.size();
    std::array<ComplexLanes, count> factors;
    for (int i = 0; i < count; i += 2) {
      factors[i] = placed[i] + placed[i + 1];
      factors[i + 1] = (placed[i] - placed[i + 1]).times_i();
    }
    const float* waves = slow_waves_.data();
    for (Index node = 0; node < nodes_; ++node, waves += count) {
      simd::Floats re = line[node].re;
      simd::Floats im = line[node].im;
#pragma GCC unroll 14
      for (int i = 0; i < count; ++i) {
        re += factors[i].re * waves[i];
        im += factors[i].im * waves[i];
      }
      ComplexLanes{re, im}.store(line + node);
    }
  }

  LaneFft fft_;
  Index nodes_;
  Index slow_;
  std::vector<std::array<Index, 2>> slots_;
  std::vector<float> slow_waves_;  ///< For each node, the cosine and sine of each slow mode.
};

}  // namespace mlsgd::detail
