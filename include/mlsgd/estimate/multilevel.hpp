#pragma once

#include <memory>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/estimate/estimator_options.hpp>
#include <mlsgd/estimate/model.hpp>
#include <mlsgd/estimate/services.hpp>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/estimate/engine.hpp>
#endif

namespace mlsgd {
namespace detail {

/// Collective. It sets `controls` to the model's, as the engine spreads them over its ranks.
MLSGD_ENTRY std::shared_ptr<Engine> make_engine(std::unique_ptr<const Model> model,
                                                const EstimatorOptions& options, AnyRisk risk,
                                                std::optional<AnyControls>& controls);

#if MLSGD_DEFINES_ENTRIES
MLSGD_ENTRY std::shared_ptr<Engine> make_engine(std::unique_ptr<const Model> model,
                                                const EstimatorOptions& options, AnyRisk risk,
                                                std::optional<AnyControls>& controls) {
  const EstimatorOptions chosen = settled(options, *model);
  auto engine = std::make_shared<ParallelEngine>(std::move(model), chosen, std::move(risk));
  controls = engine->controls().with_services(engine);
  return engine;
}
#endif

}  // namespace detail

/// The multilevel Monte Carlo estimator of a problem's objective and gradient. A batch of one level
/// makes it plain Monte Carlo. Results do not depend on the number of threads, nor on the number of
/// ranks as long as no sample is split over them. Threads that call it at once take turns.
///
/// With a team, the constructor and `estimate` are collective, and control and gradient are this
/// rank's `controls().part(level)`.
template <ControlProblem P, RiskMeasure Risk = Mean>
class Multilevel {
 public:
  using EngineOwner = Multilevel;  ///< See AnyEstimator.

  explicit Multilevel(P problem, const EstimatorOptions& options = {}, Risk risk = {})
      : risk_(std::move(risk)) {
    // An ill-formed problem has had its message, and gets no more.
    if constexpr (P::well_formed) {
      engine_ = detail::make_engine(std::make_unique<detail::TypedModel<P>>(std::move(problem)),
                                    options, risk_, controls_);
    }
  }

  Estimate estimate(const Iterate& x, const Batch& batch) const {
    return engine_->estimate(x, batch);
  }
  [[nodiscard]] const AnyControls& controls() const { return *controls_; }
  [[nodiscard]] const AnyRisk& risk() const { return risk_; }
  [[nodiscard]] LevelFacts facts(int level) const { return *engine_->facts(level); }
  [[nodiscard]] std::shared_ptr<EstimatorServices> services() const { return engine_; }

 private:
  AnyRisk risk_;
  std::optional<AnyControls> controls_;
  std::shared_ptr<detail::Engine> engine_;
};

}  // namespace mlsgd
