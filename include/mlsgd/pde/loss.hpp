#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/parallel/slabs.hpp>
#include <mlsgd/pde/terms/tables.hpp>

namespace mlsgd::detail::diffusion {

/// The loss of some samples at one time. As in Misfit, it is expanded about a P1 function that is
/// near the target, so that float suffices.
template <Number V>
class SampleLoss {
  static constexpr int lanes = blocks::lanes_of<V>;

 public:
  using Losses = std::array<double, lanes>;

  /// It refers to all three.
  SampleLoss(const LevelTables& tables, const Moments& moments, const Slabs& slabs)
      : tables_(tables),
        moments_(moments),
        slabs_(slabs),
        nodes_(tables.nodes),
        mass_(tables.mass, lanes),
        aims_(tables.moments, lanes),
        offset_(tables.offset, lanes),
        near_{tables.near.data(), 1},
        correction_{tables.correction.data(), 1},
        error_(nodes_) {
    rest_.fill(tables.misfit_offset);
  }

  /// The loss of a state that is the datum, after `evaluate`.
  Losses at_rest{};

  /// `slope` gets its derivative by u.
  Losses evaluate(const V* u, V* slope) {
    update(slope);
    return evaluate_at(u, slope);
  }

 private:
  /// A null state is the datum.
  Losses evaluate_at(const V* u, V* slope) {
    V* const error = error_.data();
    Slabs::on_threads({0, nodes_}, [=, near = near_](Range part) {
      for (Index i = part.begin; i < part.end; ++i)
        error[i] = (u != nullptr ? u[i] : V{}) - near.at<V>(i);
    });
    slabs_.on_own(nodes_, [&, mass = mass_.view()](Range part) {
      if (mass.stride == 1) {
        tables_.pattern.multiply([mass](Index k) { return blocks::all<V>(mass.values[k]); }, error,
                                 slope, part);
      } else {
        tables_.pattern.multiply([mass](Index k) { return mass.at<V>(k); }, error, slope, part);
      }
    });
    Losses losses = slabs_.sum(nodes_, [=, correction = correction_](Range part) {
      blocks::LongSum<V> sum;
      for (Index i = part.begin; i < part.end; ++i) {
        const V missed = correction.at<V>(i);
        slope[i] += missed;
        sum.add(i, error[i] * (slope[i] + missed));
      }
      Losses own{};
      for (int lane = 0; lane < lanes; ++lane) own[lane] = blocks::lane_of(sum.total(), lane);
      return own;
    });
    slabs_.complete(slope, nodes_);
    for (int lane = 0; lane < lanes; ++lane)
      losses[lane] = std::max(losses[lane] / 2 + rest_[lane], 0.0);
    return losses;
  }

  void update(V* scratch) {
    const bool weighs = mass_.update(moments_), aims = aims_.update(moments_);
    if (!offset_.update(moments_) && !weighs && !aims) return;
    if (!tables_.near.empty()) {
      at_rest = evaluate_at(nullptr, scratch);
      return;
    }
    const int width = std::max({mass_.width(), aims_.width(), offset_.width()});
    own_near_.resize(nodes_ * width);
    own_correction_.resize(nodes_ * width);
    near_ = {own_near_.data(), width};
    correction_ = {own_correction_.data(), width};
    for (int lane = 0; lane < width; ++lane) expand(lane, width);
    std::fill(rest_.begin() + width, rest_.end(), rest_[0]);
    for (int lane = 0; lane < lanes; ++lane) at_rest[lane] = offset_(0, lane);
  }

  void expand(int lane, int width) {
    const auto times_mass = [&, mass = mass_.view()] {
      tables_.pattern.multiply([=](Index k) { return mass(k, lane); }, values_.data(),
                               product_.data(), {0, nodes_});
    };
    values_.assign(nodes_, 1);
    product_.resize(nodes_);
    times_mass();
    for (Index i = 0; i < nodes_; ++i)
      values_[i] = static_cast<blocks::Real<V>>(product_[i] > 0 ? aims_(i, lane) / product_[i] : 0);
    times_mass();
    rest_[lane] = offset_(0, lane);
    for (Index i = 0; i < nodes_; ++i) {
      const double correction = product_[i] - aims_(i, lane);
      rest_[lane] += values_[i] * (correction - aims_(i, lane)) / 2;
      own_near_[i * width + lane] = values_[i];
      own_correction_[i * width + lane] = correction;
    }
  }

  const LevelTables& tables_;
  const Moments& moments_;
  const Slabs& slabs_;
  Index nodes_;
  Evaluated mass_, aims_, offset_;
  LaneView near_, correction_;
  Buffer<V> error_;
  Losses rest_{};
  std::vector<double> own_near_, own_correction_, values_, product_;
};

}  // namespace mlsgd::detail::diffusion
