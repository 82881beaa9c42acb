#pragma once

#include <concepts>
#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/shuffle.hpp>

namespace mlsgd::detail::control_rows {

template <class T>
inline constexpr int per_vector = sizeof(simd::Floats) / sizeof(T);

/// Σ w a b, added in an order that depends on the count alone.
inline double weighted_dot(const double* w, const double* a, const double* b, Index count) {
  constexpr Index step = per_vector<double>;
  const auto term = [&](Index i) {
    return simd::load(w + i) * simd::load(a + i) * simd::load(b + i);
  };
  simd::Doubles first{};
  simd::Doubles second{};
  Index i = 0;
  for (; i + 2 * step <= count; i += 2 * step) {
    first += term(i);
    second += term(i + step);
  }
  double total = simd::sum(first + second);
  for (; i < count; ++i) total += w[i] * a[i] * b[i];
  return total;
}

template <int Count, int First>
struct Zip {
  constexpr int operator()(int i) const { return First + i / 2 + (i % 2) * Count; }
};

/// The mean of two nodes. There is one lane, or a whole vector of them.
template <std::floating_point T>
MLSGD_INLINE void midpoint(const T* a, const T* b, T* out, int lanes) {
  if (lanes == 1) {
    *out = (*a + *b) / 2;
  } else {
    simd::store(out, (simd::load(a) + simd::load(b)) * T{0.5});
  }
}

/// out[i] is the mean of below[⌊i/2⌋] and above[⌈i/2⌉].
template <std::floating_point T>
void interpolate(const T* below, const T* above, T* out, Index count, int lanes) {
  constexpr int step = per_vector<T>;
  Index i = 0;
  for (; lanes == 1 && i + 2 * step <= count; i += 2 * step) {
    const auto from = simd::load(below + i / 2);
    const auto even = (from + simd::load(above + i / 2)) * T{0.5};
    const auto odd = (from + simd::load(above + i / 2 + 1)) * T{0.5};
    simd::store(out + i, simd::shuffle<Zip<step, 0>>(even, odd));
    simd::store(out + i + step, simd::shuffle<Zip<step, step / 2>>(even, odd));
  }
  for (; i < count; ++i) {
    midpoint(below + (i >> 1) * lanes, above + ((i + 1) >> 1) * lanes, out + i * lanes, lanes);
  }
}

struct Evens {
  constexpr int operator()(int i) const { return 2 * i; }
};

/// out[i] = (ahead[2i] + ahead[2i + 1] + behind[2i - 1] + behind[2i]) / (2 w[i]). It reads one
/// entry more of each.
inline void gather(const double* ahead, const double* behind, const double* w, double* out,
                   Index count) {
  constexpr Index step = per_vector<double>;
  const auto sums = [&](Index i) {
    return (simd::load(ahead + i) + simd::load(ahead + i + 1)) +
           (simd::load(behind + i - 1) + simd::load(behind + i));
  };
  Index i = 0;
  for (; i + step <= count; i += step) {
    const simd::Doubles total = simd::shuffle<Evens>(sums(2 * i), sums(2 * i + step));
    const simd::Doubles weight = simd::load(w + i);
    simd::store(out + i, weight > 0 ? total / (2 * weight) : simd::Doubles{});
  }
  for (; i < count; ++i) {
    const double total = (ahead[2 * i] + ahead[2 * i + 1]) + (behind[2 * i - 1] + behind[2 * i]);
    out[i] = w[i] > 0 ? total / (2 * w[i]) : 0;
  }
}

}  // namespace mlsgd::detail::control_rows
