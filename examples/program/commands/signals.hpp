#pragma once

#include <atomic>

namespace mlsgd::program {

/// From now on SIGINT and SIGTERM set `stop_flag`, and the process goes on. Ctrl-C again, two
/// seconds later or more, ends it at once.
void catch_signals();

const std::atomic<bool>& stop_flag();

/// The first signal that was caught, or 0.
int caught_signal();

}  // namespace mlsgd::program
