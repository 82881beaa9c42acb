#pragma once

#include <mlsgd/optimize/ledger.hpp>

namespace mlsgd::detail {

/// Pays for the samples beside the steps' own batches: from the budget while they shape the
/// control, and then from what is kept for judging it.
class ProbeBudget {
 public:
  /// It refers to all three.
  ProbeBudget(const AnyEstimator& estimator, Ledger& ledger, const RunOptions& options)
      : estimator_(estimator), ledger_(ledger), options_(options) {}

  [[nodiscard]] const AnyEstimator& estimator() const { return estimator_; }
  [[nodiscard]] const Ledger& ledger() const { return ledger_; }
  [[nodiscard]] const RunOptions& options() const { return options_; }
  [[nodiscard]] double judging_work() const { return judging_work_; }
  [[nodiscard]] double work() const { return ledger_.work() + judging_work_; }

  [[nodiscard]] bool is_validating() const { return is_validating_; }

  /// Of a method that keeps no statistics of its samples' times.
  double work_per_second = unlimited;

  /// Runs a probe that the run can do without. False if a sample or the memory failed.
  bool survives(Callback<> probe) {
    try {
      probe();
      return true;
    } catch (const ComputationFailed& failure) {
      last_failure_ = failure.what();
    } catch (const MemoryExceeded& failure) {
      last_failure_ = failure.what();
    } catch (const std::bad_alloc&) {
      last_failure_ = "Memory ran out.";
    }
    return false;
  }
  [[nodiscard]] const std::string& last_failure() const { return last_failure_; }

  [[nodiscard]] bool interrupted() const {
    return options_.interrupt != nullptr && estimator_.team().any(*options_.interrupt);
  }

  /// Judging takes the time that is left if time ended the run, and else a share of its work.
  void start_validating(Stop stop) {
    constexpr double judging_share = 0.19;
    is_validating_ = true;
    allowance_ = stop == Stop::time ? unlimited : judging_share * ledger_.work();
  }

  /// From now on, judging may take this much more.
  void allow(double work) { allowance_ = judging_work_ + work; }

  /// The share of what is left that one sample with its gradient takes. 0 if there is no limit.
  [[nodiscard]] double price(int level, bool paired) const {
    if (!is_validating_) return ledger_.finite() ? ledger_.price(level, paired) : 0;
    return std::max(ledger_.sample_work(level, paired) / std::max(allowance_ - judging_work_, 1.0),
                    std::max(ledger_.sample_time(level, paired),
                             ledger_.sample_work(level, paired) / work_per_second) /
                        seconds_left());
  }

  [[nodiscard]] double price(const Batch& batch) const {
    double sum = 0;
    for (int level = batch.coarsest; level <= batch.finest(); ++level) {
      const Index grain = ledger_.timed() ? ledger_.facts(level).grain : 1;
      sum += static_cast<double>(round_up(batch.counts[level - batch.coarsest], grain)) *
             price(level, level > batch.coarsest);
    }
    return batch.quantity == Quantity::gradient ? sum : sum / 2;
  }

  /// Until the end of the whole call, less the time for writing results.
  [[nodiscard]] double seconds_left() const {
    return std::max(Spending::share_before_writing * ledger_.budget().seconds - ledger_.seconds(),
                    1e-9);
  }

  /// At the control π(z + share × way).
  Estimate estimate_beside(const Iterate& x, double share, In way, const Batch& batch) {
    return estimate({x.level, moved(estimator_.controls(), x.level, x.control, share, way),
                     x.threshold, x.smoothing},
                    batch);
  }

  Estimate estimate(const Iterate& x, Batch batch) {
    batch.seed = options_.seed;
    batch.timed = ledger_.timed();
    Estimate estimate = estimator_.estimate(x, batch);
    if (is_validating_) {
      judging_work_ += estimate.work;
      ledger_.book_judging(estimate);
    } else {
      ledger_.book_learning(estimate);
    }
    if (ledger_.timed()) ledger_.read_clock();
    return estimate;
  }

 private:
  const AnyEstimator& estimator_;
  Ledger& ledger_;
  const RunOptions& options_;
  bool is_validating_ = false;
  double allowance_ = 0;
  double judging_work_ = 0;
  std::string last_failure_;
};

}  // namespace mlsgd::detail
