#pragma once

#include <unistd.h>

#include <atomic>
#include <csignal>
#include <ctime>
#include <initializer_list>

namespace mlsgd {
namespace detail {

inline std::atomic<bool> stop_wanted = false;
inline std::atomic<int> first_signal = 0;
inline std::atomic<std::time_t> first_signal_time = 0;

inline void note_signal(int number) {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC, &now);
  // Launchers and `timeout` deliver one signal twice in quick succession.
  if (!stop_wanted) {
    first_signal_time = now.tv_sec;
    first_signal = number;
    stop_wanted = true;
  } else if (number == SIGINT && now.tv_sec > first_signal_time + 1) {
    _exit(128 + number);
  }
}

}  // namespace detail

/// From now on, the signals with which users, terminals and schedulers end a job only set
/// `stop_flag`. Ctrl-C again, two seconds later or more, ends the process at once. Call it after
/// MPI has started, which may claim some of them.
inline void catch_stop_signals() {
  struct sigaction action {};
  action.sa_handler = detail::note_signal;
  action.sa_flags = SA_RESTART;
  for (const int number : {SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXCPU})
    sigaction(number, &action, nullptr);
  // Under nohup the run is meant to outlast its terminal.
  struct sigaction before {};
  sigaction(SIGHUP, nullptr, &before);
  if (before.sa_handler != SIG_IGN) sigaction(SIGHUP, &action, nullptr);
}

/// For `RunOptions::interrupt`.
inline const std::atomic<bool>& stop_flag() { return detail::stop_wanted; }

namespace detail {

/// For a host that handles signals itself: does what that signal would do, or for 0 takes it back.
inline void set_caught_signal(int number) {
  detail::first_signal = number;
  detail::stop_wanted = number != 0;
}

/// The first signal that was caught, or 0.
inline int caught_signal() { return detail::first_signal; }

}  // namespace detail

}  // namespace mlsgd
