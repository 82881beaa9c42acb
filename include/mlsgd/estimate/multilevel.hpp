#pragma once

#include <memory>
#include <mlsgd/estimate/engine.hpp>

namespace mlsgd {

/// The multilevel Monte Carlo estimator of a problem's objective and gradient. A batch of one level
/// makes it plain Monte Carlo. Results do not depend on the number of threads, nor on the number of
/// ranks as long as no sample is split over them.
///
/// With a team, the constructor and `estimate` are collective, and control and gradient are this
/// rank's `controls().part(level)`.
template <ControlProblem P, RiskMeasure Risk = Mean>
class Multilevel {
 public:
  explicit Multilevel(P problem, const EstimatorOptions& options = {}, Risk risk = {}) {
    // An ill-formed problem has had its message, and gets no more.
    if constexpr (P::well_formed) {
      engine_ = std::make_unique<detail::Engine>(
          std::make_unique<detail::TypedModel<P>>(std::move(problem)), options,
          AnyRisk(std::move(risk)));
    }
  }

  Estimate estimate(const Iterate& x, const Batch& batch) { return engine_->estimate(x, batch); }
  [[nodiscard]] const AnyControls& controls() const { return engine_->controls(); }
  [[nodiscard]] const AnyRisk& risk() const { return engine_->risk(); }
  [[nodiscard]] LevelFacts facts(int level) const { return engine_->facts(level); }

  /// For the library's own use. An estimator that wraps this one may pass it on.
  [[nodiscard]] detail::Engine* engine() const { return engine_.get(); }

 private:
  std::unique_ptr<detail::Engine> engine_;
};

}  // namespace mlsgd
