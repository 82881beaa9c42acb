#pragma once

#include <memory>
#include <mlsgd/estimate/engine.hpp>

namespace mlsgd {

/// Any GradientEstimator, with a default for all that it does not offer. It refers to an lvalue and
/// owns an rvalue; copies share the estimator.
class AnyEstimator {
 public:
  template <class E>
  requires(!std::same_as<std::remove_cvref_t<E>, AnyEstimator> && GradientEstimator<E>)
      // NOLINTNEXTLINE(bugprone-forwarding-reference-overload)
      AnyEstimator(E&& estimator)
      : controls_(estimator.controls()) {
    using Plain = std::remove_reference_t<E>;
    std::shared_ptr<Plain> held;
    if constexpr (std::is_lvalue_reference_v<E>) {
      held = std::shared_ptr<Plain>(std::shared_ptr<void>(), &estimator);
    } else {
      held = std::make_shared<Plain>(std::forward<E>(estimator));
    }
    estimate_ = [held](const Iterate& x, const Batch& batch) { return held->estimate(x, batch); };
    if constexpr (requires { held->facts(0); })
      facts_ = [held](int level) { return held->facts(level); };
    if constexpr (requires { held->risk(); }) risk_ = held->risk();
    if constexpr (requires { held->engine(); }) engine_ = held->engine();
  }

  [[nodiscard]] Estimate estimate(const Iterate& x, const Batch& batch) const {
    return estimate_(x, batch);
  }
  [[nodiscard]] const AnyControls& controls() const { return controls_; }
  [[nodiscard]] const AnyRisk& risk() const { return risk_; }

  [[nodiscard]] LevelFacts facts(int level) const {
    return facts_ ? facts_(level) : LevelFacts{static_cast<double>(controls_.size(level))};
  }

  /// All ranks of the run.
  [[nodiscard]] Team team() const { return engine_ != nullptr ? engine_->world() : Team(); }
  [[nodiscard]] int threads() const { return engine_ != nullptr ? engine_->threads() : 1; }

  /// The λ of the control's cost.
  [[nodiscard]] double cost() const {
    return engine_ != nullptr ? engine_->model().options.cost : 0;
  }
  [[nodiscard]] bool shows_state() const {
    return engine_ != nullptr && engine_->model().abilities.shows_state;
  }
  [[nodiscard]] bool preconditions() const {
    return engine_ != nullptr && engine_->model().abilities.preconditions;
  }

  /// The PDE's preconditioner (see OffersPreconditioner), or the identity if it has none.
  void precondition(int level, double damping, In g, Out out) const {
    if (!preconditions()) {
      detail::dense::copy(out, g);
      return;
    }
    engine_->on_threads(
        [&] { engine_->model().precondition(level, controls_.team(), damping, g, out); });
  }

  /// Throws MemoryExceeded unless `level` fits, and frees workspaces that are in its way.
  void make_room(int level) const {
    if (engine_ != nullptr) engine_->make_room(level);
  }

  /// Counts this many vectors of the finest level against the memory budget.
  void reserve(int vectors) const {
    if (engine_ != nullptr) engine_->reserve(vectors);
  }

  /// Frees all workspaces. The next estimate builds them again.
  void release() const {
    if (engine_ != nullptr) engine_->release();
  }

  /// Runs collective work so that an exception on one rank ends it on all.
  template <std::invocable Work>
  auto guard(const Work& work) const {
    return engine_ != nullptr ? engine_->faults().guard(work) : work();
  }

  [[nodiscard]] detail::Engine* engine() const { return engine_; }

 private:
  AnyControls controls_;
  AnyRisk risk_;
  std::function<Estimate(const Iterate&, const Batch&)> estimate_;
  std::function<LevelFacts(int)> facts_;
  detail::Engine* engine_ = nullptr;
};

}  // namespace mlsgd
