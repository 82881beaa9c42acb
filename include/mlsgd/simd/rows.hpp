#pragma once

#include <algorithm>
#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/shuffle.hpp>

#define MLSGD_INLINE_LAMBDA __attribute__((always_inline))

// Rows of nodes that hold `lanes` floats each, where `lanes` is 1 or the vector width. These
// functions may read two vectors past the end of a row, but never write there.
namespace mlsgd::detail::simd {

/// Stores as many entries as there is `room` for.
MLSGD_INLINE void store_within(float* to, Floats v, Index room) {
  if (room >= width) {
    store(to, v);
    return;
  }
#if MLSGD_SIMD_WIDTH == 16 && defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, static_cast<__mmask16>((1U << std::max<Index>(room, 0)) - 1), v);
#else
  // A loop would become a call of memcpy, and a masked store is slow on AMD's AVX2.
#pragma GCC unroll 16
  for (int lane = 0; lane < width - 1; ++lane) {
    if (lane >= room) return;
    to[lane] = v[lane];
  }
#endif
}

/// The lanes of one node; a single value fills the vector.
MLSGD_INLINE Floats load_node(const float* from, int lanes) {
  return lanes == 1 ? broadcast(*from) : load(from);
}

MLSGD_INLINE void store_node(float* to, Floats v, int lanes) {
  if (lanes == 1) {
    *to = v[0];
  } else {
    store(to, v);
  }
}

MLSGD_INLINE Floats magnitude(Floats v) { return as<Floats>(as<Words>(v) & 0x7FFFFFFFU); }

inline void copy_row(const float* from, float* to, Index floats) {
  Index i = 0;
  for (; i + width <= floats; i += width) store(to + i, load(from + i));
  if (i < floats) store_within(to + i, load(from + i), floats - i);
}

/// Deals the nodes of a row out to `even` and `odd`.
MLSGD_INLINE void split_row(const float* row, float* even, float* odd, Index nodes, int lanes) {
  const Index paired = (nodes >> 1) * lanes;
  Index i = 0;
  if (lanes > 1) {
    for (; i < paired; i += width) {
      store(even + i, load(row + 2 * i));
      store(odd + i, load(row + 2 * i + width));
    }
    if ((nodes & 1) != 0) store(even + i, load(row + 2 * i));
    return;
  }
  for (; i + width <= paired; i += width) {
    const std::array<Floats, 2> parts = deinterleave(load(row + 2 * i), load(row + 2 * i + width));
    store(even + i, parts[0]);
    store(odd + i, parts[1]);
  }
  if (2 * i == nodes) return;
  const std::array<Floats, 2> parts = deinterleave(load(row + 2 * i), load(row + 2 * i + width));
  store_within(even + i, parts[0], nodes - paired - i);
  store_within(odd + i, parts[1], paired - i);
}

/// The inverse of split_row.
MLSGD_INLINE void merge_row(const float* even, const float* odd, float* row, Index nodes,
                            int lanes) {
  const Index paired = (nodes >> 1) * lanes;
  Index i = 0;
  if (lanes > 1) {
    for (; i < paired; i += width) {
      store(row + 2 * i, load(even + i));
      store(row + 2 * i + width, load(odd + i));
    }
    if ((nodes & 1) != 0) store(row + 2 * i, load(even + i));
    return;
  }
  for (; i + width <= paired; i += width) {
    const std::array<Floats, 2> parts = interleave(load(even + i), load(odd + i));
    store(row + 2 * i, parts[0]);
    store(row + 2 * i + width, parts[1]);
  }
  if (2 * i == nodes) return;
  const std::array<Floats, 2> parts = interleave(load(even + i), load(odd + i));
  store_within(row + 2 * i, parts[0], nodes - 2 * i);
  store_within(row + 2 * i + width, parts[1], nodes - 2 * i - width);
}

}  // namespace mlsgd::detail::simd
