#pragma once

#include <array>
#include <mlsgd/simd/vector.hpp>
#include <utility>

namespace mlsgd::detail::simd {

/// Entry i of the result is entry `Pick{}(i)` of a followed by b.
template <class Pick, VectorType V>
requires std::is_invocable_r_v<int, Pick, int> MLSGD_INLINE V shuffle(V a, V b) {
  constexpr int count = sizeof(V) / sizeof(a[0]);
  return [&]<int... I>(std::integer_sequence<int, I...>) {
#if __has_builtin(__builtin_shufflevector)
    return __builtin_shufflevector(a, b, Pick{}(I)...);
#else
    using Positions = decltype(a < b);
    return __builtin_shuffle(a, b, Positions{Pick{}(I)...});
#endif
  }
  (std::make_integer_sequence<int, count>{});
}

namespace detail {

template <int First>
struct EveryOther {
  constexpr int operator()(int i) const { return 2 * i + First; }
};

template <int First>
struct Alternate {
  constexpr int operator()(int i) const { return First + i / 2 + (i % 2) * width; }
};

}  // namespace detail

/// The even and the odd entries of a followed by b.
MLSGD_INLINE std::array<Floats, 2> deinterleave(Floats a, Floats b) {
#if MLSGD_SIMD_WIDTH == 8 && defined(__AVX2__)
  // GCC 12 would take four permutations across the halves, which are slow on AMD.
  const Floats low = _mm256_permute2f128_ps(a, b, 0x20);
  const Floats high = _mm256_permute2f128_ps(a, b, 0x31);
  return {_mm256_shuffle_ps(low, high, 0x88), _mm256_shuffle_ps(low, high, 0xDD)};
#else
  return {shuffle<detail::EveryOther<0>>(a, b), shuffle<detail::EveryOther<1>>(a, b)};
#endif
}

/// The inverse of deinterleave.
MLSGD_INLINE std::array<Floats, 2> interleave(Floats even, Floats odd) {
  return {shuffle<detail::Alternate<0>>(even, odd),
          shuffle<detail::Alternate<width / 2>>(even, odd)};
}

}  // namespace mlsgd::detail::simd
