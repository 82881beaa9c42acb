#pragma once

#include <mlsgd/core/control_space.hpp>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/fem/nodal.hpp>
#include <span>

namespace mlsgd::detail {

/// Controls of one size, one after the other, each with a share in the inner product.
template <ControlSpace Z>
class Stacked {
 public:
  /// One space serves all parts, or each has its own.
  Stacked(std::vector<Z> spaces, std::vector<double> shares)
      : spaces_(std::move(spaces)), shares_(std::move(shares)) {
    require(spaces_.size() == 1 || spaces_.size() == shares_.size(),
            "control: {} parts need one control space or as many, got {}", shares_.size(),
            spaces_.size());
  }

  [[nodiscard]] Index size(int level) const {
    const Index each = of(0).size(level);
    return each > too_many / count() ? too_many : count() * each;
  }

  [[nodiscard]] std::span<const double> weights(int level) const requires requires(Z z) {
    z.weights(0);
  }
  {
    return weights_->get(level, [&] {
      std::vector<double> all;
      for (Index k = 0; k < count(); ++k) {
        for (const double weight : of(k).weights(level)) all.push_back(shares_[k] * weight);
      }
      return all;
    });
  }

  [[nodiscard]] double dot(int level, In a, In b) const {
    double sum = 0;
    for (Index k = 0; k < count(); ++k)
      sum += shares_[k] * of(k).dot(level, part(level, a, k), part(level, b, k));
    return sum;
  }

  void mass(int level, In z, Out out) const requires requires(Z space) { space.mass(0, z, out); }
  {
    for (Index k = 0; k < count(); ++k) of(k).mass(level, part(level, z, k), part(level, out, k));
  }

  void prolong(int level, In coarse, Out fine) const {
    for (Index k = 0; k < count(); ++k)
      of(k).prolong(level, part(level - 1, coarse, k), part(level, fine, k));
  }

  void coarsen(int level, In fine, Out coarse) const {
    for (Index k = 0; k < count(); ++k)
      of(k).coarsen(level, part(level, fine, k), part(level - 1, coarse, k));
  }

  void project(int level, Out z) const {
    for (Index k = 0; k < count(); ++k) of(k).project(level, part(level, z, k));
  }

  void prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const requires requires(Z z) {
    z.prolong_lanes(0, coarse, fine);
  }
  {
    require_entries(coarse.size(), size(level - 1), level - 1);
    thread_local Lanes from, to;
    from.resize(coarse.size() / count(), coarse.lanes());
    fine.resize(size(level), coarse.lanes());
    for (Index k = 0; k < count(); ++k) {
      std::copy_n(coarse.data() + k * from.size() * from.lanes(), from.size() * from.lanes(),
                  from.data());
      of(k).prolong_lanes(level, from, to);
      std::copy_n(to.data(), to.size() * to.lanes(), &fine(k * to.size(), 0));
    }
  }

 protected:
  [[nodiscard]] const Z& of(Index k) const { return spaces_[k % spaces_.size()]; }

 private:
  [[nodiscard]] Index count() const { return std::ssize(shares_); }

  template <class Values>
  requires requires(Values values) { values.segment(0, 0); }
  auto part(int level, Values& values, Index k) const {
    require_entries(values.size(), size(level), level);
    return values.segment(k * (values.size() / count()), values.size() / count());
  }

  std::vector<Z> spaces_;
  std::vector<double> shares_;
  std::shared_ptr<LazyLevels<std::vector<double>>> weights_ =
      std::make_shared<LazyLevels<std::vector<double>>>();
};

}  // namespace mlsgd::detail
