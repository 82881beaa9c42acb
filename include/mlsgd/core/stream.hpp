#pragma once

#include <cstdint>
#include <mlsgd/core/types.hpp>

namespace mlsgd {

/// What samples are drawn for. Samples of different purposes are independent. For `centre`
/// every normal is 0, which puts each random input at its median.
enum class Purpose : std::uint8_t { descent, judging, evaluation, probing, centre };

/// Names a sequence of independent samples.
struct Stream {
  std::uint64_t seed = 0;
  Index step = 0;
  int level = 0;
  Purpose purpose = Purpose::descent;
};

}  // namespace mlsgd
