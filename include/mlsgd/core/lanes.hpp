#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <mlsgd/core/buffer.hpp>
#include <mlsgd/core/types.hpp>

namespace mlsgd {

namespace detail {

/// The most samples that any processor holds side by side.
inline constexpr int max_lanes = 16;

}  // namespace detail

/// One vector for each of several samples, interleaved and in single precision: the layout of the
/// tuned path. Entry i of the sample in lane l is `data()[i * lanes() + l]`.
///
/// `lanes()` is 1 or `simd::width`. The data start on a cache line, and one whole vector may be
/// read or written past the last entry.
class Lanes {
 public:
  Lanes() = default;
  Lanes(Index size, int lanes) { resize(size, lanes); }

  /// Allocates only to grow, so a workspace that is used again allocates once.
  void resize(Index size, int lanes) {
    const Index needed = size * lanes + detail::max_lanes;
    if (needed > values_.size()) {
      values_ = {};
      values_ = detail::Buffer<float>(needed);
    }
    size_ = size;
    lanes_ = lanes;
  }

  [[nodiscard]] Index size() const { return size_; }
  [[nodiscard]] int lanes() const { return lanes_; }
  [[nodiscard]] float* data() { return values_.data(); }
  [[nodiscard]] const float* data() const { return values_.data(); }
  float& operator()(Index i, int lane) { return values_[i * lanes_ + lane]; }
  float operator()(Index i, int lane) const { return values_[i * lanes_ + lane]; }

 private:
  detail::Buffer<float> values_;
  Index size_ = 0;
  int lanes_ = 1;
};

/// Lanes with a unit for each sample, so that values of any magnitude stay in float's range.
struct ScaledLanes {
  Lanes values;
  std::array<double, detail::max_lanes> unit{};

  [[nodiscard]] double operator()(Index i, int lane) const { return unit[lane] * values(i, lane); }

  /// To every entry.
  void add(double amount) {
    for (int lane = 0; amount != 0 && lane < values.lanes(); ++lane) {
      const double next = std::max(unit[lane], std::abs(amount));
      for (Index i = 0; i < values.size(); ++i)
        values(i, lane) = static_cast<float>(((*this)(i, lane) + amount) / next);
      unit[lane] = next;
    }
  }
};

}  // namespace mlsgd
