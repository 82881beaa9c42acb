#pragma once

#include <mlsgd/pde/varying/terms.hpp>

namespace mlsgd::detail::varied {

/// The loss of some samples at one time. As in Misfit, it is expanded about a P1 function that is
/// near the target, so that float suffices.
template <Number V>
class SampleLoss {
  static constexpr int lanes = blocks::lanes_of<V>;

 public:
  using Losses = std::array<double, lanes>;

  /// It refers to the terms.
  explicit SampleLoss(const SampleTerms<V>& terms)
      : terms_(terms),
        graph_(*terms.tables.graph),
        nodes_(terms.tables.nodes),
        mass_(terms.tables.mass),
        moments_(terms.tables.moments),
        offset_(terms.tables.offset),
        near_(nodes_),
        correction_(nodes_),
        error_(nodes_) {}

  /// Of a state that is the datum, after `evaluate`.
  [[nodiscard]] double at_rest(int lane) const { return offset_(0, lane); }

  /// `slope` gets its derivative by u.
  Losses evaluate(const V* u, V* slope) {
    update();
    blocks::LongSum<V> sum;
    V* const error = error_.data();
    for (Id i = 0; i < nodes_; ++i) {
      const V own = error[i] = u[i] - near_[i];
      V row = mass_[i] * own + correction_[i], lower{};
      for (Id e = graph_.start[i]; e < graph_.start[i + 1]; ++e) {
        const V entry = mass_[nodes_ + e];
        lower += entry * error[graph_.lower[e]];
        slope[graph_.lower[e]] += entry * own;
      }
      slope[i] = row + lower;
      sum.add(i, own * (row + correction_[i] + 2 * lower));
    }
    Losses losses{};
    for (int lane = 0; lane < lanes; ++lane)
      losses[lane] = std::max(blocks::lane_of(sum.total(), lane) / 2 + rest_[lane], 0.0);
    return losses;
  }

 private:
  void update() {
    const Varies changed = stamp_.renew(terms_);
    const bool weighs = mass_.update(terms_.moments, changed);
    const bool aims = moments_.update(terms_.moments, changed);
    if (!offset_.update(terms_.moments, changed) && !weighs && !aims) return;
    const int width = std::max({mass_.width(), moments_.width(), offset_.width()});
    for (int lane = 0; lane < width; ++lane) expand(lane, width == 1);
    std::fill(rest_.begin() + width, rest_.end(), rest_[0]);
  }

  void times_mass(int lane, const std::vector<double>& x, std::vector<double>& product) const {
    product.resize(nodes_);
    for (Id i = 0; i < nodes_; ++i) {
      double sum = mass_(i, lane) * x[i];
      for (Id e = graph_.start[i]; e < graph_.start[i + 1]; ++e) {
        sum += mass_(nodes_ + e, lane) * x[graph_.lower[e]];
        product[graph_.lower[e]] += mass_(nodes_ + e, lane) * x[i];
      }
      product[i] = sum;
    }
  }

  void expand(int lane, bool serves_all) {
    values_.assign(nodes_, 1);
    times_mass(lane, values_, product_);
    for (Id i = 0; i < nodes_; ++i)
      values_[i] =
          static_cast<blocks::Real<V>>(product_[i] > 0 ? moments_(i, lane) / product_[i] : 0);
    times_mass(lane, values_, product_);
    rest_[lane] = offset_(0, lane);
    for (Id i = 0; i < nodes_; ++i) {
      const double correction = product_[i] - moments_(i, lane);
      rest_[lane] += values_[i] * (correction - moments_(i, lane)) / 2;
      if (serves_all)
        near_[i] = blocks::all<V>(values_[i]), correction_[i] = blocks::all<V>(correction);
      blocks::set_lane(near_[i], lane, values_[i]);
      blocks::set_lane(correction_[i], lane, correction);
    }
  }

  const SampleTerms<V>& terms_;
  const unstructured::EdgeGraph& graph_;
  Index nodes_;
  Evaluated<V> mass_, moments_, offset_;
  Buffer<V> near_, correction_, error_;
  Losses rest_{};
  std::vector<double> values_, product_;
  typename SampleTerms<V>::Stamp stamp_;
};

}  // namespace mlsgd::detail::varied
