#pragma once

#include <cstdint>
#include <mlsgd/core/types.hpp>

namespace mlsgd {

/// What samples are drawn for. Samples of different purposes are independent.
enum class Purpose : std::uint8_t { descent, judging, evaluation, probing };

/// Names a sequence of independent samples.
struct Stream {
  std::uint64_t seed = 0;
  Index step = 0;
  int level = 0;
  Purpose purpose = Purpose::descent;
};

}  // namespace mlsgd
