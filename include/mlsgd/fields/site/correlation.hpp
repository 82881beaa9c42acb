#pragma once

#include <array>
#include <cstdint>
#include <mlsgd/fields/gaussian_mixture.hpp>

namespace mlsgd::detail::site {

/// The Matérn correlation by the squared distance in correlation lengths, to about 1e-9. Cubics
/// join knots that a double's leading bits name, so that it needs no logarithm.
class Correlation {
 public:
  explicit Correlation(double nu) : smoothness(nu) {
    constexpr double negligible = 1e-5;
    const std::vector<GaussianTerm> terms = matern_mixture(smoothness, std::log(nearest) / 2 - 2);
    std::vector<double> rates;
    rates.reserve(terms.size());
    for (const GaussianTerm& term : terms) rates.push_back(std::exp(-2 * term.log_width) / 2);
    std::array<double, 2> before{};
    for (std::uint64_t knot = first_knot; knot <= last_knot; ++knot) {
      const auto square = __builtin_bit_cast(double, knot << low_bits);
      double value = 0, slope = 0;
      for (std::size_t j = 0; j < terms.size() && rates[j] * square < 700; ++j) {
        const double part = terms[j].weight * std::exp(-rates[j] * square);
        value += part, slope -= rates[j] * part;
      }
      if (value > negligible) squared_reach = square;
      if (knot > first_knot) {
        const double width = square - __builtin_bit_cast(double, (knot - 1) << low_bits);
        const double rise = value - before[0], from = width * before[1], to = width * slope;
        cubics_.push_back({before[0], from, 3 * rise - 2 * from - to, from + to - 2 * rise});
      }
      before = {value, slope};
    }
  }

  double smoothness;
  double squared_reach = 0;  ///< Beyond it, the correlation is negligible.

  double operator()(double square) const {
    if (square <= nearest) return square == 0 ? 1 : cubics_[0][0];
    const auto bits = __builtin_bit_cast(std::uint64_t, square);
    if (bits >> low_bits >= last_knot) return 0;
    const auto& [a, b, c, d] = cubics_[(bits >> low_bits) - first_knot];
    const double share =
        static_cast<double>(static_cast<std::int64_t>(bits & (one_knot - 1))) / one_knot;
    return a + share * (b + share * (c + share * d));
  }

 private:
  static constexpr int low_bits = 47;  // 32 knots in an octave.
  static constexpr std::uint64_t one_knot = std::uint64_t{1} << low_bits;
  static constexpr double nearest = 0x1p-80;
  static constexpr std::uint64_t first_knot = (1023 - 80) * 32, last_knot = (1023 + 24) * 32;

  std::vector<std::array<double, 4>> cubics_;
};

}  // namespace mlsgd::detail::site
