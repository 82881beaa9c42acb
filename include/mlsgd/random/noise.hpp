#pragma once

#include <cmath>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/stream.hpp>
#include <mlsgd/random/philox.hpp>
#include <span>

namespace mlsgd {

namespace detail {

/// Normals 4b to 4b + 3 of a sample form its block b. Each lane holds one block.
using NormalBlock = std::array<simd::Floats, 4>;

MLSGD_INLINE simd::Words low_word(std::uint64_t value) {
  return simd::Words{} + static_cast<std::uint32_t>(value);
}
MLSGD_INLINE simd::Words high_word(std::uint64_t value) { return low_word(value >> 32); }

/// A 64-bit count for each lane: first, first + 1 and so on, as low and high words.
MLSGD_INLINE std::array<simd::Words, 2> count_from(std::uint64_t first) {
  const simd::Words low = low_word(first) + simd::lane_numbers();
  return {low, high_word(first) - simd::as<simd::Words>(low < low_word(first))};
}

/// The key of Purpose::centre, and of all its substreams.
inline constexpr PhiloxKey silent{};

inline PhiloxKey key_of(const Stream& stream) {
  if (stream.purpose == Purpose::centre) return silent;
  const auto step = static_cast<std::uint64_t>(stream.step);
  const PhiloxBlock bits =
      philox({low_word(step), high_word(step), low_word(static_cast<std::uint64_t>(stream.level)),
              low_word(static_cast<std::uint64_t>(stream.purpose))},
             {low_word(stream.seed)[0], high_word(stream.seed)[0]});
  return {bits[0][0], bits[1][0]};
}

/// The last word sets these counters apart from those of all blocks, whose samples are not
/// negative.
inline PhiloxKey key_of_substream(PhiloxKey key, std::uint64_t number) {
  if (key == silent) return silent;
  const PhiloxBlock bits =
      philox({low_word(number), high_word(number), low_word(0), low_word(~0U)}, key);
  return {bits[0][0], bits[1][0]};
}

/// From the share's start on.
inline std::span<const float> share_of(std::span<const float> leading, Range share, Index given) {
  require(share.begin >= 0 && share.begin <= share.end && share.end <= given &&
              (share.begin | share.end) % 4 == 0,
          "a substream's share must be whole blocks of 4 among the {} given normals", given);
  return leading.subspan(share.begin);
}

}  // namespace detail

/// The randomness of one sample: an endless sequence of independent standard normals, each a pure
/// function of (stream, sample, position). Put the most influential parameters first: they are the
/// ones that quasi-Monte Carlo spreads evenly.
class Noise {
 public:
  /// `leading` replaces the first normals. Its size is a multiple of 4 and it must outlive this.
  Noise(const Stream& stream, Index sample, std::span<const float> leading = {})
      : key_(detail::key_of(stream)),
        sample_(static_cast<std::uint64_t>(sample)),
        leading_(leading),
        purpose_(stream.purpose) {}

  /// For a sampler that chooses among the members of an ensemble.
  [[nodiscard]] Purpose purpose() const { return purpose_; }
  [[nodiscard]] Index sample() const { return static_cast<Index>(sample_); }

  /// Noise that is independent of this and of its other substreams, and may have its own. The two
  /// levels of a pair get the same again. Its first normals are the `share` of the `given` ones,
  /// in whole blocks; this noise and the other substreams must then leave those alone.
  [[nodiscard]] Noise substream(std::uint64_t number, Range share = {}) const {
    return {detail::share_of(leading_, share, given()).first(share.size()),
            detail::key_of_substream(key_, number), sample_, purpose_};
  }

  /// How many of the first normals are quasi-random.
  [[nodiscard]] Index given() const { return std::ssize(leading_); }

  /// The normals from position `first` on.
  void normals(Index first, std::span<double> out) const {
    const Index end = first + std::ssize(out);
    for (Index start = first / 4 * 4; start < end; start += Index{4} * detail::simd::width) {
      const auto numbers = detail::count_from(static_cast<std::uint64_t>(start / 4));
      const detail::NormalBlock values = blocks(numbers[0], numbers[1]);
      const Range wanted =
          Range{first, end}.overlap({start, start + Index{4} * detail::simd::width});
      for (Index i = wanted.begin; i < wanted.end; ++i) {
        out[i - first] = values[i % 4][(i - start) / 4];
      }
    }
  }

  /// Uniform numbers in (0, 1): Φ of the normals at the same positions.
  void uniforms(Index first, std::span<double> out) const {
    normals(first, out);
    for (double& value : out) value = std::erfc(-value / std::numbers::sqrt2) / 2;
  }

  [[nodiscard]] double normal(Index position) const {
    double value = 0;
    normals(position, {&value, 1});
    return value;
  }

  [[nodiscard]] double uniform(Index position) const {
    double value = 0;
    uniforms(position, {&value, 1});
    return value;
  }

  /// In each lane, the block whose number has these low and high words.
  [[nodiscard]] MLSGD_INLINE detail::NormalBlock blocks(detail::simd::Words low,
                                                        detail::simd::Words high) const {
    if (key_ == detail::silent) return {};
    detail::NormalBlock values = detail::four_normals(
        detail::philox({low, high, detail::low_word(sample_), detail::high_word(sample_)}, key_));
    if (!leading_.empty()) {
      const detail::simd::Ints given = is_leading(low, high);
      if (detail::simd::any(given)) take_leading(given, low, values);
    }
    return values;
  }

  /// Calls `take(i, blocks(low, high))` for each i below `count`, where `number(i)` gives {low,
  /// high} and grows with i in every lane. Twice as fast as one call after the other.
  template <std::invocable<Index> Number, std::invocable<Index, detail::NormalBlock> Take>
  MLSGD_INLINE void for_each_block(Index count, const Number& number, const Take& take) const {
    Index first = 0;
    const bool silent = key_ == detail::silent;
    for (; first < count && (silent || !leading_.empty()); ++first) {
      const std::array<detail::simd::Words, 2> words = number(first);
      if (!silent && !detail::simd::any(is_leading(words[0], words[1]))) break;
      take(first, blocks(words[0], words[1]));
    }
    const auto counter = [&](Index i) {
      const std::array<detail::simd::Words, 2> words = number(i);
      return detail::PhiloxBlock{words[0], words[1], detail::low_word(sample_),
                                 detail::high_word(sample_)};
    };
    detail::philox_normals(first, count, key_, counter, take);
  }

 private:
  friend class LaneNoise;

  Noise(std::span<const float> leading, detail::PhiloxKey key, std::uint64_t sample,
        Purpose purpose)
      : key_(key), sample_(sample), leading_(leading), purpose_(purpose) {}

  [[nodiscard]] MLSGD_INLINE detail::simd::Ints is_leading(detail::simd::Words low,
                                                           detail::simd::Words high) const {
    return (high == 0) & (low < static_cast<std::uint32_t>(leading_.size() / 4));
  }

  void take_leading(detail::simd::Ints given, detail::simd::Words block,
                    detail::NormalBlock& values) const {
    for (int lane = 0; lane < detail::simd::width; ++lane) {
      for (unsigned i = 0; i < 4 && given[lane] != 0; ++i) {
        values[i][lane] = leading_[4 * block[lane] + i];
      }
    }
  }

  detail::PhiloxKey key_;
  std::uint64_t sample_;
  std::span<const float> leading_;
  Purpose purpose_;
};

/// The noise of `lanes` consecutive samples, where `lanes` is 1 or `simd::width`.
class LaneNoise {
 public:
  /// `leading` holds equally many first normals for each lane, one lane after the other.
  LaneNoise(const Stream& stream, Index first, int lanes, std::span<const float> leading = {})
      : key_(detail::key_of(stream)),
        first_(first),
        lanes_(lanes),
        leading_(leading),
        given_(leading.size() / static_cast<std::size_t>(lanes)),
        stride_(given_),
        purpose_(stream.purpose) {}

  [[nodiscard]] int lanes() const { return lanes_; }

  [[nodiscard]] Noise sample(int lane) const {
    return {leading_.subspan(static_cast<std::size_t>(lane) * stride_, given_), key_,
            static_cast<std::uint64_t>(first_ + lane), purpose_};
  }

  /// See Noise.
  [[nodiscard]] LaneNoise substream(std::uint64_t number, Range share = {}) const {
    LaneNoise apart = *this;
    apart.key_ = detail::key_of_substream(key_, number);
    apart.leading_ = detail::share_of(leading_, share, static_cast<Index>(given_));
    apart.given_ = share.size();
    return apart;
  }

  /// The same block of every sample.
  [[nodiscard]] MLSGD_INLINE detail::NormalBlock block(std::uint64_t number) const {
    if (is_given(number)) return leading_block(number);
    const auto samples = detail::count_from(static_cast<std::uint64_t>(first_));
    return detail::four_normals(detail::philox(
        {detail::low_word(number), detail::high_word(number), samples[0], samples[1]}, key_));
  }

  /// Calls `take(i, block(number(i)))` for each i below `count`, where `number` grows with i. Twice
  /// as fast as one call after the other.
  template <std::invocable<Index> Number, std::invocable<Index, detail::NormalBlock> Take>
  MLSGD_INLINE void for_each_block(Index count, const Number& number, const Take& take) const {
    Index first = 0;
    for (; first < count && is_given(number(first)); ++first)
      take(first, leading_block(number(first)));
    const auto samples = detail::count_from(static_cast<std::uint64_t>(first_));
    const auto counter = [&](Index i) {
      return detail::PhiloxBlock{detail::low_word(number(i)), detail::high_word(number(i)),
                                 samples[0], samples[1]};
    };
    detail::philox_normals(first, count, key_, counter, take);
  }

 private:
  [[nodiscard]] bool is_given(std::uint64_t block) const {
    return block < given_ / 4 || key_ == detail::silent;
  }

  [[nodiscard]] detail::NormalBlock leading_block(std::uint64_t number) const {
    detail::NormalBlock values{};
    for (int lane = 0; lane < lanes_ && key_ != detail::silent; ++lane) {
      for (unsigned i = 0; i < 4; ++i) {
        values[i][lane] = leading_[static_cast<std::size_t>(lane) * stride_ + 4 * number + i];
      }
    }
    return values;
  }

  detail::PhiloxKey key_;
  Index first_;
  int lanes_;
  std::span<const float> leading_;
  std::size_t given_, stride_;
  Purpose purpose_;
};

}  // namespace mlsgd
