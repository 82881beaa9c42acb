#pragma once

#include <cmath>
#include <mlsgd/core/buffer.hpp>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/parallel/team.hpp>
#include <mlsgd/simd/vector.hpp>

namespace mlsgd::detail {

/// A sum of vectors whose bits do not depend on the order of the terms, in fixed memory.
///
/// The number line is cut into bins of 36 bits at fixed places. Each term is split into its integer
/// digits in the two highest bins that any term has reached, and integers add exactly. So an entry
/// keeps at least 35 bits relative to the largest entry, and 2^27 terms fit.
class VectorSum {
 public:
  static constexpr int step = simd::width / 2;
  static constexpr double bytes_per_entry = 16;

  /// Starts a sum of zero.
  void reset(Index size) {
    if (size != size_) {
      digits_ = {};
      digits_ = Buffer<std::int64_t>(2 * round_up(size, step));
      size_ = size;
    } else if (bin_ != empty) {
      std::fill_n(digits_.data(), digits_.size(), 0);
    }
    bin_ = empty;
  }

  [[nodiscard]] Index size() const { return size_; }

  /// Adds the term whose entries from i on are `entries(i)`, none above `largest` in magnitude.
  /// Entries past the end may be anything.
  template <class Entries>
  requires std::is_invocable_r_v<simd::Doubles, Entries, Index>
  void add(double largest, const Entries& entries) {
    if (largest == 0) return;
    raise_to(bin_for(largest));
    const double scale = std::ldexp(1.0, -bin_ * bin_bits);
    const simd::Doubles rounder = simd::broadcast(0x1.8p52);
    const auto offset = simd::as<simd::LongWords>(rounder);
    auto* highs = reinterpret_cast<simd::LongWords*>(high());
    auto* lows = reinterpret_cast<simd::LongWords*>(low());
    for (Index i = 0, k = 0; i < size_; i += step, ++k) {
      const simd::Doubles scaled = entries(i) * scale;
      const simd::Doubles upper = scaled + rounder;
      const simd::Doubles lower = (scaled - (upper - rounder)) * bin_size + rounder;
      highs[k] += simd::as<simd::LongWords>(upper) - offset;
      lows[k] += simd::as<simd::LongWords>(lower) - offset;
    }
  }

  void add(const Vector& term, double largest) {
    add(largest, [&](Index i) {
      if (i + step <= size_) return simd::load(term.data() + i);
      simd::Doubles last{};
      for (Index k = i; k < size_; ++k) last[k - i] = term[k];
      return last;
    });
  }

  void add(VectorSum& other) {
    if (other.bin_ == empty) return;
    raise_to(other.bin_);
    other.raise_to(bin_);
    for (Index i = 0; i < size_; ++i) {
      high()[i] += other.high()[i];
      low()[i] += other.low()[i];
    }
  }

  /// This rank's piece of the total over `team`, times `factor`. The pieces are consecutive.
  [[nodiscard]] Vector total(const Team& team, const Partition& pieces, double factor) {
    raise_to(static_cast<int>(team.max(bin_)));
    const Index count = pieces[team.rank()].size();
    Vector sum = dense::filled(count, 0);
    if (bin_ == empty) return sum;
    Buffer<std::int64_t> piece(team.size() > 1 ? count : 0);
    for (const std::int64_t* digits : {low(), high()}) {
      if (team.size() > 1) {
        team.transport()->sum_scatter(digits, piece.data(), pieces);
        digits = piece.data();
      }
      for (Index i = 0; i < count; ++i) sum[i] = sum[i] / bin_size + static_cast<double>(digits[i]);
    }
    dense::scale(sum, std::ldexp(factor, bin_ * bin_bits), sum);
    return sum;
  }

 private:
  static constexpr int bin_bits = 36;
  static constexpr double bin_size = 0x1p36;
  static constexpr int lowest_bin = -27;
  static constexpr int empty = -100;

  /// The lowest bin in which the number is less than half of the next bin's unit.
  static int bin_for(double largest) {
    const int bits = std::max(std::ilogb(largest) + 1 - lowest_bin * bin_bits, 0);
    return bits / bin_bits + lowest_bin;
  }

  void raise_to(int bin) {
    if (bin <= bin_) return;
    if (bin_ != empty) {
      for (Index i = 0; i < size_; ++i) {
        low()[i] = bin == bin_ + 1 ? high()[i] : 0;
        high()[i] = 0;
      }
    }
    bin_ = bin;
  }

  std::int64_t* high() { return digits_.data(); }
  std::int64_t* low() { return digits_.data() + digits_.size() / 2; }

  Buffer<std::int64_t> digits_;
  Index size_ = 0;
  int bin_ = empty;
};

}  // namespace mlsgd::detail
