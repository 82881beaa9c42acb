#pragma once

#include <mlsgd/estimate/any_estimator.hpp>

namespace mlsgd::detail {

/// An engine as an estimator.
class EngineEstimator {
 public:
  using EngineOwner = EngineEstimator;

  explicit EngineEstimator(std::shared_ptr<Engine> engine) : engine_(std::move(engine)) {}

  [[nodiscard]] Estimate estimate(const Iterate& x, const Batch& batch) const {
    return engine_->estimate(x, batch);
  }
  [[nodiscard]] const AnyControls& controls() const { return engine_->controls(); }
  [[nodiscard]] std::shared_ptr<EstimatorServices> services() const { return engine_; }

 private:
  std::shared_ptr<Engine> engine_;
};

}  // namespace mlsgd::detail
