#pragma once

#include <mlsgd/simd/shuffle.hpp>

namespace mlsgd::detail::simd {

using Square = std::array<Floats, width>;

/// Entry j of row i becomes entry i of row j.
template <int Rounds = width>
MLSGD_INLINE Square transposed(const Square& rows) {
  if constexpr (Rounds == 1) {
    return rows;
  } else {
    Square mixed;
#pragma GCC unroll 8
    for (int i = 0; i < width / 2; ++i) {
      const auto pair = interleave(rows[i], rows[i + width / 2]);
      mixed[2 * i] = pair[0];
      mixed[2 * i + 1] = pair[1];
    }
    return transposed<Rounds / 2>(mixed);
  }
}

}  // namespace mlsgd::detail::simd
