#pragma once

#include <cmath>
#include <limits>
#include <mlsgd/core/errors.hpp>

namespace mlsgd::detail {

/// Catches the fast math that `requirements.hpp` cannot see, such as that of a pragma.
inline void require_exact_arithmetic() {
  const volatile double unseen_fraction = 1.25;
  const volatile double unseen_nan = std::numeric_limits<double>::quiet_NaN();
  constexpr double rounder = 0x1.8p52;
  const double nan = unseen_nan;
  require<Error>((unseen_fraction + rounder) - rounder == 1 && std::isnan(nan),
                 "fast math would make mlsgd's results wrong: compile with -fno-fast-math, and "
                 "without a pragma that turns it on");
}

}  // namespace mlsgd::detail
