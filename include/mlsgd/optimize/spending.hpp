#pragma once

#include <mlsgd/optimize/result.hpp>

namespace mlsgd {

/// The budget, and what has been spent of it. It is the same on every rank: only the first reads
/// the clock.
class Spending {
 public:
  /// The shares of a time budget after which judging starts, and the writing of results.
  static constexpr double share_before_judging = 0.88;
  static constexpr double share_before_writing = 0.97;
  /// The share by which a batch may overrun, rather than be thrown away.
  static constexpr double grace = 0.02;

  Spending(Team team, const RunOptions& options)
      : budget_(detail::settled(options.budget)),
        team_(std::move(team)),
        start_(options.started.value_or(detail::Clock::now())),
        descent_seconds_((options.judge ? share_before_judging : share_before_writing) *
                         budget_.seconds) {}

  [[nodiscard]] const Budget& budget() const { return budget_; }
  [[nodiscard]] bool timed() const { return budget_.seconds < unlimited; }
  /// Whether time or work is limited.
  [[nodiscard]] bool finite() const { return timed() || budget_.work < unlimited; }
  [[nodiscard]] Index steps() const { return steps_; }
  [[nodiscard]] double work() const { return work_; }
  [[nodiscard]] double seconds() const { return seconds_; }

  /// The largest share of any budget that is spent. Time for setting up is no part of either.
  [[nodiscard]] double progress() const {
    const double steps =
        budget_.steps ? static_cast<double>(steps_) / std::max<double>(*budget_.steps, 1) : 0;
    const double time = seconds_ < descent_seconds_
                            ? (seconds_ - lost_seconds_) / (descent_seconds_ - lost_seconds_)
                            : 1;
    return std::min(1.0, std::max({time, work_ / budget_.work, steps}));
  }

  [[nodiscard]] double steps_left() const {
    return budget_.steps ? static_cast<double>(*budget_.steps - steps_) : unlimited;
  }

  /// What the next batch may take, less what the last step needed beside its batch.
  [[nodiscard]] double work_left() const {
    return std::max(budget_.work - work_ - extra_work_, 0.0);
  }
  [[nodiscard]] double seconds_left() const {
    return std::max(descent_seconds_ - seconds_ - extra_seconds_, 0.0);
  }

  /// Which budget is the nearer to its end.
  [[nodiscard]] Stop tightest() const {
    return seconds_ / descent_seconds_ > work_ / budget_.work ? Stop::time : Stop::work;
  }

  /// How long a batch may run before it is abandoned.
  [[nodiscard]] double deadline() const {
    return descent_seconds_ + (timed() ? grace * budget_.seconds : 0) - seconds_;
  }

  /// Collective.
  void read_clock() {
    seconds_ = team_.from_root(earlier_seconds_ + detail::seconds_since(start_));
  }

 protected:
  Budget budget_;
  Index steps_ = 0;
  double work_ = 0;
  double seconds_ = 0;
  double lost_seconds_ = 0;     ///< Until the first samples, and then on building levels.
  double earlier_seconds_ = 0;  ///< Of the runs before a checkpoint.
  /// What the last step needed beside its batch.
  double extra_work_ = 0;
  double extra_seconds_ = 0;

 private:
  Team team_;
  detail::Clock::time_point start_;
  double descent_seconds_;
};

}  // namespace mlsgd
