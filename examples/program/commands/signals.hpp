#pragma once

#include <atomic>

namespace mlsgd::program {

/// From now on SIGINT and SIGTERM set the flag that is returned, and the process goes on. Ctrl-C
/// again, two seconds later or more, ends it at once.
const std::atomic<bool>& catch_signals();

/// The first signal that was caught, or 0.
int caught_signal();

}  // namespace mlsgd::program
