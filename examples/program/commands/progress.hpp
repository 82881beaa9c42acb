#pragma once

#include <unistd.h>

#include <mlsgd/optimize/result.hpp>

#include "output/wording.hpp"

namespace mlsgd::program {

/// Shows a run against its budget: on a terminal as one line that changes, and in a log as a line
/// now and then.
class ProgressLine {
 public:
  explicit ProgressLine(bool shown) : shown_(shown) {}
  ProgressLine(const ProgressLine&) = delete;
  ProgressLine& operator=(const ProgressLine&) = delete;
  ~ProgressLine() {
    if (drawn_ && terminal_) std::fputs("\r\033[K", stderr);
  }

  void operator()(const Report& report) {
    const double pause = !terminal_ ? 20 : drawn_ ? 0.1 : 0;
    if (!shown_ || seconds_since(last_) < pause) return;
    last_ = Clock::now();
    drawn_ = true;
    constexpr int bar = 16;
    const StepRecord& step = report.record;
    const std::string line = fmt::format("[{:<{}}] {:3.0f}%  {}  step {}  level {}  J {:.4g}",
                                         std::string(std::lround(bar * report.progress), '#'), bar,
                                         100 * report.progress, spoken_duration(step.seconds),
                                         step.step, step.finest_level, step.objective);
    std::fputs((terminal_ ? "\r" + line + "\033[K" : line + "\n").c_str(), stderr);
  }

 private:
  bool shown_;
  bool terminal_ = isatty(STDERR_FILENO) != 0;
  bool drawn_ = false;
  Clock::time_point last_ = Clock::now();
};

}  // namespace mlsgd::program
