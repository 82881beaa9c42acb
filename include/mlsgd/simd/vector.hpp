#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <mlsgd/core/requirements.hpp>

#if defined(__AVX__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

/// The widest vectors that the compiler may use, as GCC and Clang vector extensions. Define
/// MLSGD_SIMD_WIDTH as 4, 8 or 16, alike in every translation unit, to choose narrower ones.
#if !defined(MLSGD_SIMD_WIDTH)
#if defined(__AVX512F__)
#define MLSGD_SIMD_WIDTH 16
#elif defined(__AVX2__)
#define MLSGD_SIMD_WIDTH 8
#else
#define MLSGD_SIMD_WIDTH 4
#endif
#endif

#define MLSGD_INLINE inline __attribute__((always_inline))

namespace mlsgd::detail::simd {

inline constexpr int width = MLSGD_SIMD_WIDTH;

using Floats = float __attribute__((vector_size(4 * width)));
using Ints = std::int32_t __attribute__((vector_size(4 * width)));
using Words = std::uint32_t __attribute__((vector_size(4 * width)));
/// Vectors of 64-bit entries have half as many of them.
using Doubles = double __attribute__((vector_size(4 * width)));
using Longs = std::int64_t __attribute__((vector_size(4 * width)));
using LongWords = std::uint64_t __attribute__((vector_size(4 * width)));
using HalfFloats = float __attribute__((vector_size(2 * width)));

template <class V>
concept VectorType = requires(V v) {
  v[0];
}
&&sizeof(V) <= sizeof(Floats);

namespace detail {
// Unlike memcpy, a store through these types cannot alias pointers, which so stay in registers.
using LooseFloats [[gnu::aligned(4)]] = Floats;
using LooseHalfFloats [[gnu::aligned(4)]] = HalfFloats;
using LooseDoubles [[gnu::aligned(8)]] = Doubles;
}  // namespace detail

/// Loads and stores need no alignment.
MLSGD_INLINE Floats load(const float* from) {
  return *reinterpret_cast<const detail::LooseFloats*>(from);
}
MLSGD_INLINE Doubles load(const double* from) {
  return *reinterpret_cast<const detail::LooseDoubles*>(from);
}
MLSGD_INLINE void store(float* to, Floats v) { *reinterpret_cast<detail::LooseFloats*>(to) = v; }
MLSGD_INLINE void store(double* to, Doubles v) { *reinterpret_cast<detail::LooseDoubles*>(to) = v; }

/// Reads width / 2 floats as doubles.
MLSGD_INLINE Doubles load_widened(const float* from) {
  const HalfFloats half = *reinterpret_cast<const detail::LooseHalfFloats*>(from);
  // GCC 12 splits the portable conversion into halves.
#if MLSGD_SIMD_WIDTH == 16 && defined(__AVX512F__)
  return _mm512_maskz_cvtps_pd(0xFF, half);
#elif MLSGD_SIMD_WIDTH == 8 && defined(__AVX__)
  return _mm256_cvtps_pd(half);
#else
  return __builtin_convertvector(half, Doubles);
#endif
}

/// Writes width / 2 doubles as floats.
MLSGD_INLINE void store_narrowed(float* to, Doubles v) {
  *reinterpret_cast<detail::LooseHalfFloats*>(to) = __builtin_convertvector(v, HalfFloats);
}

MLSGD_INLINE Floats broadcast(float value) { return value - Floats{}; }
MLSGD_INLINE Doubles broadcast(double value) { return value - Doubles{}; }
MLSGD_INLINE Floats to_floats(Ints v) { return __builtin_convertvector(v, Floats); }

/// The same bits as another vector type.
template <VectorType To, VectorType From>
MLSGD_INLINE To as(From v) {
  return __builtin_bit_cast(To, v);
}

/// 0, 1, 2 and so on.
MLSGD_INLINE Words lane_numbers() {
  Words numbers{};
  for (int lane = 0; lane < width; ++lane) numbers[lane] = static_cast<std::uint32_t>(lane);
  return numbers;
}

/// The sum of the entries, added in a fixed order.
template <VectorType V>
MLSGD_INLINE auto sum(V v) {
  constexpr int count = sizeof(V) / sizeof(v[0]);
#pragma GCC unroll 4
  for (int half = count / 2; half > 0; half /= 2) {
#pragma GCC unroll 8
    for (int lane = 0; lane < half; ++lane) v[lane] += v[lane + half];
  }
  return v[0];
}

/// Whether a comparison holds in any lane.
MLSGD_INLINE bool any(Ints mask) {
#if MLSGD_SIMD_WIDTH == 16 && defined(__AVX512F__)
  return _mm512_test_epi32_mask(as<__m512i>(mask), as<__m512i>(mask)) != 0;
#elif MLSGD_SIMD_WIDTH == 8 && defined(__AVX__)
  return _mm256_movemask_ps(as<__m256>(mask)) != 0;
#else
  return sum(mask) != 0;
#endif
}

MLSGD_INLINE Floats sqrt(Floats v) {
#if MLSGD_SIMD_WIDTH == 16 && defined(__AVX512F__)
  return _mm512_maskz_sqrt_ps(0xFFFF, v);
#elif MLSGD_SIMD_WIDTH == 8 && defined(__AVX__)
  return _mm256_sqrt_ps(v);
#elif MLSGD_SIMD_WIDTH == 4 && defined(__SSE2__)
  return _mm_sqrt_ps(v);
#else
  for (int lane = 0; lane < width; ++lane) v[lane] = std::sqrt(v[lane]);
  return v;
#endif
}

/// The 64-bit products of the low 32 bits of each entry.
MLSGD_INLINE LongWords multiply_low_halves(LongWords a, LongWords b) {
#if MLSGD_SIMD_WIDTH == 16 && defined(__AVX512F__)
  return as<LongWords>(_mm512_maskz_mul_epu32(0xFF, as<__m512i>(a), as<__m512i>(b)));
#elif MLSGD_SIMD_WIDTH == 8 && defined(__AVX2__)
  return as<LongWords>(_mm256_mul_epu32(as<__m256i>(a), as<__m256i>(b)));
#elif MLSGD_SIMD_WIDTH == 4 && defined(__SSE2__)
  return as<LongWords>(_mm_mul_epu32(as<__m128i>(a), as<__m128i>(b)));
#else
  return (a & 0xFFFFFFFFU) * (b & 0xFFFFFFFFU);
#endif
}

}  // namespace mlsgd::detail::simd

namespace mlsgd::detail {

/// A number for each sample; only the first `lanes` count.
using PerLane = std::array<double, simd::width>;

constexpr PerLane in_all_lanes(double value) {
  PerLane all{};
  for (double& own : all) own = value;
  return all;
}

}  // namespace mlsgd::detail
