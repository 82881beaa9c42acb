#pragma once

#include <array>
#include <bit>
#include <cmath>
#include <cstdint>
#include <limits>
#include <mlsgd/parallel/team.hpp>

namespace mlsgd::detail {

/// A sum of doubles without rounding, held as one long fixed-point number. Its value does not
/// depend on the order of the terms, nor on how they were spread over threads and ranks.
class ExactSum {
 public:
  void add(double term) {
    if (!std::isfinite(term)) {
      ++digits_.back();
      return;
    }
    const auto bits = std::bit_cast<std::uint64_t>(term);
    const int exponent = static_cast<int>(bits >> 52 & 0x7FFU);
    const std::uint64_t fraction = bits & ((std::uint64_t{1} << 52) - 1);
    const std::uint64_t mantissa = exponent > 0 ? fraction | std::uint64_t{1} << 52 : fraction;
    const int position = std::max(exponent, 1) - 1;
    const int shift = position % digit_bits;
    const std::uint64_t above = mantissa >> (digit_bits - shift);
    const std::int64_t sign = term < 0 ? -1 : 1;
    std::int64_t* digit = &digits_[position / digit_bits];
    digit[0] += sign * static_cast<std::int64_t>(mantissa << shift & digit_mask);
    digit[1] += sign * static_cast<std::int64_t>(above & digit_mask);
    digit[2] += sign * static_cast<std::int64_t>(above >> digit_bits);
    if (++uncarried_ == carry_every) carry();
  }

  void add(ExactSum other) {
    other.carry();
    for (int i = 0; i <= digit_count; ++i) digits_[i] += other.digits_[i];
    carry();
  }

  /// Replaces each sum with its total over the team. Collective.
  static void combine(const Team& team, std::span<ExactSum> sums) {
    if (team.size() == 1) return;
    for (ExactSum& sum : sums) sum.carry();
    team.sum(std::span(sums.front().digits_.data(), sums.size_bytes() / sizeof(std::int64_t)));
  }

  /// NaN if a term was not finite.
  [[nodiscard]] double value() const {
    if (digits_.back() != 0) return std::numeric_limits<double>::quiet_NaN();
    ExactSum magnitude = *this;
    magnitude.carry();
    const bool negative = magnitude.digits_[digit_count - 1] < 0;
    if (negative) {
      for (std::int64_t& digit : magnitude.digits_) digit = -digit;
      magnitude.carry();
    }
    double total = 0;
    for (int i = 0; i < digit_count; ++i) {
      const auto digit = static_cast<double>(magnitude.digits_[i]);
      if (digit != 0) total += std::ldexp(digit, i * digit_bits - 1074);
    }
    return negative ? -total : total;
  }

 private:
  static constexpr int digit_bits = 32;
  static constexpr std::uint64_t digit_mask = 0xFFFFFFFFU;
  static constexpr int digit_count = 68;
  static constexpr std::int64_t carry_every = std::int64_t{1} << 29;

  void carry() {
    for (int i = 0; i + 1 < digit_count; ++i) {
      digits_[i + 1] += digits_[i] >> digit_bits;
      digits_[i] &= static_cast<std::int64_t>(digit_mask);
    }
    uncarried_ = 0;
  }

  std::array<std::int64_t, digit_count + 1> digits_{};  ///< The last counts non-finite terms.
  std::int64_t uncarried_ = 0;
};

}  // namespace mlsgd::detail
