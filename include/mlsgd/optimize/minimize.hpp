#pragma once

#include <mlsgd/optimize/methods.hpp>

namespace mlsgd {

/// The best method that the library has.
template <std::destructible E, Observer... Observers>
Result minimize(E& estimator, const RunOptions& run = {}, Observers&&... observers) {
  return bmlsgd(estimator, run, {}, observers...);
}

}  // namespace mlsgd
