#include "commands/signals.hpp"

#include <unistd.h>

#include <csignal>
#include <ctime>

namespace mlsgd::program {
namespace {

std::atomic<bool> stop_wanted = false;
std::atomic<int> first_signal = 0;
std::atomic<std::time_t> first_signal_time = 0;

void note_signal(int number) {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC, &now);
  // Launchers and `timeout` deliver one signal twice in quick succession.
  const std::time_t before = first_signal_time;
  if (before == 0) {
    first_signal_time = now.tv_sec;
    first_signal = number;
    stop_wanted = true;
  } else if (number == SIGINT && now.tv_sec > before + 1) {
    _exit(128 + number);
  }
}

}  // namespace

void catch_signals() {
  struct sigaction action {};
  action.sa_handler = note_signal;
  action.sa_flags = SA_RESTART;
  for (const int number : {SIGINT, SIGTERM}) sigaction(number, &action, nullptr);
}

const std::atomic<bool>& stop_flag() { return stop_wanted; }

int caught_signal() { return first_signal; }

}  // namespace mlsgd::program
