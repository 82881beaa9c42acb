#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <mlsgd/linalg/fft_butterflies.hpp>
#include <vector>

namespace mlsgd::detail {

/// The least number from `least` on that has no prime factor above 5.
inline Index next_fft_size(Index least) {
  Index best = 2 * least;
  for (Index fives = 1; fives < best; fives *= 5) {
    for (Index odd = fives; odd < best; odd *= 3) {
      Index size = odd;
      while (size < least) size *= 2;
      best = std::min(best, size);
    }
  }
  return best;
}

/// y[j] = Σ x[k] exp(2πi jk / size) in place, for one sequence in each lane. The caller puts x[k]
/// at `slot(k)`, so that no pass is spent on reordering, and no lane ever meets another.
class LaneFft {
 public:
  explicit LaneFft(Index size) : size_(size) {
    Index rest = size;
    const auto take = [&](int radix) { rest /= add_stage(radix, size / rest); };
    const auto twos = [&] { return std::countr_zero(static_cast<std::size_t>(rest)); };
    require(size > 1, "an FFT's size must be at least 2, got {}", size);
    if (twos() == 1) take(2);
    // Eight points fill 16 registers, so they only pay with AVX-512's 32, or to spare a radix 2.
    while (twos() % 2 == 1 || (simd::width == 16 && twos() >= 6)) take(8);
    for (const int radix : {5, 3, 4}) {
      while (rest % radix == 0) take(radix);
    }
    require(rest == 1, "an FFT's size must be a product of 2, 3 and 5, got {}", size);
  }

  [[nodiscard]] Index size() const { return size_; }

  [[nodiscard]] Index slot(Index k) const {
    Index place = 0;
    for (auto stage = stages_.rbegin(); stage != stages_.rend(); ++stage) {
      place += k % stage->radix * stage->span;
      k /= stage->radix;
    }
    return place;
  }

  void transform(ComplexLanes* data) const { transform(data, std::ssize(stages_) - 1); }

 private:
  /// Joins `radix` transforms of length `span`.
  struct Stage {
    int radix;
    Index span;
    std::vector<float> turns;  ///< Cosine and sine for each point of a span and each but the first.
  };

  /// Blocks of this many points stay in the first cache for all their stages.
  static constexpr Index cached_points = 32768 / sizeof(ComplexLanes);

  int add_stage(int radix, Index span) {
    Stage& stage = stages_.emplace_back(Stage{radix, span, {}});
    const double unit = 2 * std::numbers::pi / static_cast<double>(radix * span);
    for (Index j = 0; j < span; ++j) {
      for (int part = 1; part < radix; ++part) {
        stage.turns.push_back(static_cast<float>(std::cos(unit * static_cast<double>(j * part))));
        stage.turns.push_back(static_cast<float>(std::sin(unit * static_cast<double>(j * part))));
      }
    }
    return radix;
  }

  void transform(ComplexLanes* data, Index last) const {
    const Stage& top = stages_[last];
    const Index count = top.radix * top.span;
    if (count <= cached_points) {
      for (Index i = 0; i < last; ++i) apply(stages_[i], data, count);
    } else {
      for (int part = 0; part < top.radix; ++part) transform(data + part * top.span, last - 1);
    }
    apply(top, data, count);
  }

  static void apply(const Stage& stage, ComplexLanes* data, Index count) {
    switch (stage.radix) {
      case 2:
        return pass<2>(stage, data, count);
      case 3:
        return pass<3>(stage, data, count);
      case 4:
        return pass<4>(stage, data, count);
      case 5:
        return pass<5>(stage, data, count);
      default:
        return pass<8>(stage, data, count);
    }
  }

  template <int Radix>
  static void pass(const Stage& stage, ComplexLanes* data, Index count) {
    const Index span = stage.span;
    const float* const turns = stage.turns.data();
    constexpr auto others = std::make_index_sequence<Radix - 1>{};
    for (ComplexLanes* block = data; block < data + count; block += Radix * span) {
      join<false>(block, span, turns, others);
      if constexpr (Radix != 2) {  // That only ever comes first.
        for (Index j = 1; j < span; ++j)
          join<true>(block + j, span, turns + 2 * (Radix - 1) * j, others);
      }
    }
  }

  template <bool Turned, std::size_t... I>
  static MLSGD_INLINE void join(ComplexLanes* x, Index span, const float* turns,
                                std::index_sequence<I...> /*others*/) {
    const auto y = butterfly(ButterflyPoints<sizeof...(I) + 1>{
        ComplexLanes{x->re, x->im}, x[(I + 1) * span].turned_if<Turned>(turns + 2 * I)...});
    y[0].store(x);
    (y[I + 1].store(x + (I + 1) * span), ...);
  }

  Index size_;
  std::vector<Stage> stages_;
};

}  // namespace mlsgd::detail
