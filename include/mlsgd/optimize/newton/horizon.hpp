#pragma once

#include <mlsgd/optimize/schedule.hpp>

namespace mlsgd::detail {

/// The whole run that a plan divides up. It is the budget, if that limits time or work. With a
/// tolerance it is the work that seems to be needed, and grows when that proves too little.
class Horizon {
 public:
  /// How far it has been moved out.
  struct Growth {
    double factor = 1;
    double least_error = std::numeric_limits<double>::max();
    int idle = 0;  ///< Extensions since that error fell.

    void visit(Archive& archive) {
      archive("growth", factor);
      archive("least_error", least_error);
      archive("idle", idle);
    }
  };

  /// It refers to both.
  Horizon(const Ledger& ledger, Growth& growth) : ledger_(ledger), growth_(growth) {}

  [[nodiscard]] bool open_ended() const { return ledger_.budget().tolerance > 0; }
  [[nodiscard]] double done() const {
    return std::max(ledger_.progress(), open_ended() ? ledger_.work() / work() : 0);
  }

  /// The share of the run that one sample takes.
  [[nodiscard]] double share(int level, bool paired) const {
    return ledger_.price(level, paired) / price();
  }

  /// What the run costs at the ledger's present prices.
  [[nodiscard]] double price() const {
    return std::min(ledger_.finite() ? 1 / std::max(1 - ledger_.progress(), 1e-3) : unlimited,
                    wanted_work() * unit_price());
  }

  [[nodiscard]] double work() const {
    return std::min(ledger_.finite() ? ledger_.work() + 1 / unit_price() : unlimited,
                    wanted_work());
  }

  /// Moves the horizon out if it is near. Returns false if that has stopped helping.
  bool extend(const GradientErrors& errors) {
    constexpr double near = 0.95;
    constexpr double real_gain = 0.9;
    constexpr int patience = 3;
    if (!open_ended() || ledger_.work() < near * work() || ledger_.progress() > near / 2)
      return true;
    const double error = std::hypot(errors.steps, 2 * errors.samples);
    growth_.idle = error < real_gain * growth_.least_error || error < ledger_.tolerance()
                       ? 0
                       : growth_.idle + 1;
    growth_.least_error = std::min(growth_.least_error, error);
    const double wanted = std::pow(3 * errors.samples / ledger_.tolerance(), 2);
    growth_.factor *= std::clamp(known_or(wanted, 0), 2.0, 30.0);
    return growth_.idle < patience;
  }

 private:
  [[nodiscard]] double wanted_work() const {
    constexpr double first_samples = 8192;
    // A count of steps alone says nothing of their size.
    constexpr double samples_each_step = 1024;
    const double sample = ledger_.usual_sample_work();
    if (open_ended()) return growth_.factor * first_samples * sample;
    if (ledger_.finite()) return unlimited;
    return samples_each_step * sample * static_cast<double>(ledger_.budget().steps.value_or(1));
  }

  [[nodiscard]] double unit_price() const {
    return ledger_.price(0, false) / ledger_.sample_work(0, false);
  }

  const Ledger& ledger_;
  Growth& growth_;
};

}  // namespace mlsgd::detail
