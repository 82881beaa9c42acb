#pragma once

#include <memory>
#include <mlsgd/estimate/any_controls.hpp>
#include <mlsgd/estimate/estimator_options.hpp>
#include <mlsgd/estimate/services.hpp>
#include <mlsgd/parallel/faults.hpp>
#include <mlsgd/parallel/machine.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd {

/// Any GradientEstimator, with a default for all that it does not offer. It refers to an lvalue and
/// owns an rvalue; copies share the estimator. See EstimatorServices for what the methods mean.
///
/// The services are the estimator's own `services()` or, without those, the ones that came with its
/// `controls()`. So a wrapper of `Multilevel` need not pass them on. `facts(level)` and `risk()`
/// override them.
class AnyEstimator {
 public:
  template <class E>
  requires(!std::same_as<std::remove_cvref_t<E>, AnyEstimator> && GradientEstimator<E>)
      // NOLINTNEXTLINE(bugprone-forwarding-reference-overload)
      AnyEstimator(E&& estimator)
      : controls_(estimator.controls()), services_(controls_.services()) {
    using Plain = std::remove_reference_t<E>;
    std::shared_ptr<Plain> held;
    if constexpr (std::is_lvalue_reference_v<E>) {
      held = std::shared_ptr<Plain>(std::shared_ptr<void>(), &estimator);
    } else {
      held = std::make_shared<Plain>(std::forward<E>(estimator));
    }
    estimate_ = [held](const Iterate& x, const Batch& batch) { return held->estimate(x, batch); };
    if constexpr (requires { services_ = held->services(); }) {
      services_ = held->services();
    }
    if (!services_) services_ = std::make_shared<EstimatorServices>();
    if constexpr (requires { held->facts(0); })
      facts_ = [held](int level) { return held->facts(level); };
    if constexpr (requires {
                    requires std::same_as<const Plain, const typename Plain::EngineOwner>;
                  })
      engine_ = std::static_pointer_cast<detail::Engine>(services_);
    risk_ = services_->risk();
    if constexpr (requires { held->risk(); }) risk_ = held->risk();
  }

  /// The result has an entry in `levels` for each of the batch's counts, and some work.
  [[nodiscard, gnu::noinline]] Estimate estimate(const Iterate& x, const Batch& batch) const {
    Estimate estimate = estimate_(x, batch);
    if (!estimate.abandoned) complete(estimate, x, batch);
    return estimate;
  }
  using Detour = std::function<Estimate(const AnyEstimator& plain, const Iterate&, const Batch&)>;

  /// The same, but that each estimate is what `detour` makes of this estimator's.
  [[nodiscard]] AnyEstimator through(Detour detour) const {
    AnyEstimator other = *this;
    other.engine_ = nullptr;
    other.estimate_ = [plain = *this, detour = std::move(detour)](
                          const Iterate& x, const Batch& batch) { return detour(plain, x, batch); };
    return other;
  }

  [[nodiscard]] const AnyControls& controls() const { return controls_; }
  [[nodiscard]] const AnyRisk& risk() const { return risk_; }
  [[nodiscard]] const std::shared_ptr<EstimatorServices>& services() const { return services_; }

  /// For the library's own use. Null unless the estimates are an engine's, as they come: a wrapper
  /// knows of no level below the mesh.
  [[nodiscard]] const std::shared_ptr<detail::Engine>& engine() const { return engine_; }

  [[nodiscard]] LevelFacts facts(int level) const {
    if (facts_) return facts_(level);
    return services_->facts(level).value_or(LevelFacts{static_cast<double>(controls_.size(level))});
  }

  [[nodiscard]] Team team() const { return services_->team(); }
  [[nodiscard]] int threads() const { return services_->threads(); }

  /// The λ of the control's cost.
  [[nodiscard]] double cost() const {
    return services_->costs() != nullptr ? services_->costs()->cost : 0;
  }
  [[nodiscard]] double sparsity() const {
    return services_->costs() != nullptr ? services_->costs()->sparsity : 0;
  }
  /// Whether the problem has prices or constraints, which `estimate` does not see.
  [[nodiscard]] bool is_decision() const {
    return services_->costs() != nullptr && services_->costs()->is_decision();
  }
  [[nodiscard]] bool follows_batches() const { return services_->follows_batches(); }
  [[nodiscard]] bool shows_state() const { return services_->shows_state(); }
  [[nodiscard]] bool preconditions() const { return services_->preconditions(); }
  void precondition(int level, double damping, In g, Out out) const {
    services_->precondition(level, damping, g, out);
  }

  void make_room(int level) const { services_->make_room(level); }
  void reserve(int vectors, double bytes = 0) const { services_->reserve(vectors, bytes); }
  void release() const { services_->release(); }

  template <std::invocable Work>
  auto guard(const Work& work) const {
    if constexpr (std::is_void_v<std::invoke_result_t<const Work&>>) {
      services_->guard(work);
    } else {
      std::optional<std::decay_t<std::invoke_result_t<const Work&>>> result;
      services_->guard([&] { result.emplace(work()); });
      return std::move(*result);
    }
  }

 private:
  void complete(Estimate& estimate, const Iterate& x, const Batch& batch) const {
    const bool with_gradient = batch.quantity == Quantity::gradient;
    detail::require<ComputationFailed>(
        !with_gradient || estimate.gradient.size() == x.control.size(),
        "the estimator's gradient has {} entries where the control has {}",
        estimate.gradient.size(), x.control.size());
    if (estimate.levels.size() != batch.counts.size()) {
      estimate.levels.assign(batch.counts.size(), {});
      estimate.levels.front().objective.mean = estimate.objective - estimate.control_cost;
    }
    double nodes = 0;
    for (int level = batch.coarsest; level <= batch.finest(); ++level) {
      LevelEstimate& seen = estimate.levels[level - batch.coarsest];
      seen.level = level;
      if (seen.samples <= 0) seen.samples = batch.counts[level - batch.coarsest];
      if (estimate.work > 0) continue;
      nodes += static_cast<double>(seen.samples) *
               (facts(level).nodes + (level > batch.coarsest ? facts(level - 1).nodes : 0));
    }
    if (!(estimate.work > 0)) estimate.work = (with_gradient ? 2 : 1) * nodes;
  }

  AnyControls controls_;
  std::shared_ptr<EstimatorServices> services_;
  std::shared_ptr<detail::Engine> engine_;
  AnyRisk risk_;
  std::function<Estimate(const Iterate&, const Batch&)> estimate_;
  std::function<LevelFacts(int)> facts_;
};

}  // namespace mlsgd
