#pragma once

#include <memory>
#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/estimate/problem.hpp>

namespace mlsgd::detail {

/// Turns an input of level 0 into that of a level below: each field is averaged over what each
/// coarse node stands for, and the numbers after the last whole field stay.
class Averages {
 public:
  explicit Averages(const Coarsening& coarsening)
      : owners_(coarsening.owners), counts_(coarsening.nodes()) {
    count();
  }

  /// On to the next level down.
  [[nodiscard]] Averages then(const Coarsening& coarsening) const {
    Averages next = *this;
    for (std::int32_t& owner : next.owners_) owner = coarsening.owners[owner];
    next.counts_.assign(coarsening.nodes(), 0);
    next.count();
    return next;
  }

  [[nodiscard]] Index size_for(Index fine) const {
    return fine / entries() * std::ssize(counts_) + fine % entries();
  }
  [[nodiscard]] Index entries() const { return std::ssize(owners_); }

  template <class T>
  void apply(const T* fine, Index size, T* coarse) const {
    for (; size >= entries(); size -= entries(), coarse += counts_.size()) {
      std::fill_n(coarse, counts_.size(), T{});
      for (const std::int32_t owner : owners_) coarse[owner] += *fine++;
      // A node that stands for nothing follows its neighbour.
      T last = fine[-entries()];
      for (std::size_t node = 0; node < counts_.size(); ++node)
        last = coarse[node] = counts_[node] > 0 ? coarse[node] / counts_[node] : last;
    }
    std::copy_n(fine, size, coarse);
  }

 private:
  void count() {
    for (const std::int32_t owner : owners_) ++counts_[owner];
  }

  std::vector<std::int32_t> owners_;
  std::vector<float> counts_;
};

/// Draws on level 0, and averages. That serves any sampler of a Vector.
template <Sampler S>
class AveragedSampler {
 public:
  using Input = Vector;

  AveragedSampler(S fine, std::shared_ptr<const Averages> averages)
      : fine_(std::move(fine)), averages_(std::move(averages)) {}

  void draw(const Noise& noise, Vector& y) {
    if constexpr (std::same_as<typename S::Input, double>) {
      y.resize(1);
      fine_.draw(noise, y[0]);
    } else {
      fine_.draw(noise, drawn_);
      y.resize(averages_->size_for(drawn_.size()));
      averages_->apply(drawn_.data(), drawn_.size(), y.data());
    }
  }

  void draw_lanes(const LaneNoise& noise, Lanes& y) {
    if constexpr (LaneSampler<S>) {
      fine_.draw_lanes(noise, lanes_);
      y.resize(averages_->size_for(lanes_.size()), noise.lanes());
      if (noise.lanes() == 1) return averages_->apply(lanes_.data(), lanes_.size(), y.data());
      averages_->apply(reinterpret_cast<const simd::Floats*>(lanes_.data()), lanes_.size(),
                       reinterpret_cast<simd::Floats*>(y.data()));
    } else {
      Vector one;
      for (int lane = 0; lane < noise.lanes(); ++lane) {
        draw(noise.sample(lane), one);
        y.resize(one.size(), noise.lanes());
        for (Index i = 0; i < one.size(); ++i) y(i, lane) = static_cast<float>(one[i]);
      }
    }
  }

 private:
  S fine_;
  std::shared_ptr<const Averages> averages_;
  Vector drawn_;
  Lanes lanes_;
};

/// Makes AveragedSamplers, on a level that is its only one. See Factory.
template <Factory F>
class AveragedSamplers {
 public:
  AveragedSamplers(F fine, Averages averages)
      : fine_(std::move(fine)), averages_(std::make_shared<const Averages>(std::move(averages))) {}

  [[nodiscard]] AveragedSampler<Product<F>> make(const Placement& placement) const {
    return {detail::make(fine_, {0, LaneSampler<Product<F>> ? placement.lanes : 1}), averages_};
  }
  void prepare(int /*level*/, const Team& /*team*/) const { prepare_one(fine_, 0, {}); }
  [[nodiscard]] Footprint footprint(int /*level*/, int lanes, int /*ranks*/) const {
    return {.each = footprint_of(fine_, 0, lanes, 1).each +
                    4.0 * (lanes + 2) * static_cast<double>(averages_->entries())};
  }
  [[nodiscard]] AveragedSamplers coarsened(const Coarsening& coarsening) const {
    return {fine_, averages_->then(coarsening)};
  }

 private:
  F fine_;
  std::shared_ptr<const Averages> averages_;
};

/// The factory whose level 0 gives the input of a level below, from the same noise.
template <Factory F>
auto coarsened(const F& factory, const Coarsening& coarsening) {
  if constexpr (requires { factory.coarsened(coarsening); }) {
    return factory.coarsened(coarsening);
  } else {
    return AveragedSamplers<F>(factory, Averages(coarsening));
  }
}

}  // namespace mlsgd::detail
