#pragma once

#include <mlsgd/optimize/schedule.hpp>
#include <mlsgd/optimize/step.hpp>

namespace mlsgd::detail {

/// What the loop does beside descending.
struct LoopOptions {
  /// Return the mean of the iterates after this share of the run, rather than the last iterate.
  std::optional<double> average_from{};
  /// Take back a step that blows up, and go on with shorter ones. Take back part of the mean of the
  /// iterates too, if rare samples show that it went too far.
  bool back_off = false;
};

/// A schedule, a step rule and a direction, as the loop sees them.
class AnyParts {
 public:
  virtual ~AnyParts() = default;
  virtual Next next(const Progress& progress) = 0;
  [[nodiscard]] virtual Outlook outlook(const Ledger& ledger) const = 0;
  virtual void direction(const Step& step, Out out) = 0;
  virtual double length(const Step& step, In direction) = 0;
  virtual void restart() = 0;
  virtual void visit(Archive& archive) = 0;
};

template <Schedule S, StepRule R, Direction D>
class TypedParts final : public AnyParts {
 public:
  TypedParts(S schedule, R rule, D direction)
      : schedule_(std::move(schedule)), rule_(std::move(rule)), direction_(std::move(direction)) {}

  Next next(const Progress& progress) override { return schedule_.next(progress); }
  void direction(const Step& step, Out out) override { direction_(step, out); }
  double length(const Step& step, In direction) override { return rule_(step, direction); }

  /// A schedule may measure the run by a horizon of its own.
  [[nodiscard]] Outlook outlook(const Ledger& ledger) const override {
    if constexpr (requires { schedule_.outlook(ledger); }) return schedule_.outlook(ledger);
    return {ledger.progress()};
  }

  void restart() override {
    if constexpr (requires { rule_.restart(); }) rule_.restart();
    if constexpr (requires { direction_.restart(); }) direction_.restart();
  }

  void visit(Archive& archive) override {
    visit_if_stateful(archive, "schedule", schedule_);
    visit_if_stateful(archive, "rule", rule_);
    visit_if_stateful(archive, "direction", direction_);
  }

 private:
  S schedule_;
  R rule_;
  D direction_;
};

}  // namespace mlsgd::detail
