#pragma once

#include <cmath>
#include <mlsgd/core/estimate.hpp>

namespace mlsgd::detail {

/// The least-squares slope of log₂ y over x. Points without a positive y are left out.
class LogSlope {
 public:
  void add(double x, double y) {
    if (!(y > 0) || !std::isfinite(x) || !std::isfinite(y)) return;
    count_ += 1;
    const double from_mean = x - mean_x_;
    mean_x_ += from_mean / count_;
    mean_y_ += (std::log2(y) - mean_y_) / count_;
    spread_ += from_mean * (x - mean_x_);
    product_ += from_mean * (std::log2(y) - mean_y_);
  }

  /// Unknown with fewer than two distinct points.
  [[nodiscard]] double value() const { return spread_ > 0 ? product_ / spread_ : unknown; }

 private:
  double count_ = 0;
  double mean_x_ = 0;
  double mean_y_ = 0;
  double spread_ = 0;
  double product_ = 0;
};

inline double known_or(double value, double otherwise) {
  return std::isnan(value) ? otherwise : value;
}

}  // namespace mlsgd::detail
