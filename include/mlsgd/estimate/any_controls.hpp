#pragma once

#include <cmath>
#include <memory>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/estimate/concepts.hpp>

namespace mlsgd {

class EstimatorServices;

/// Any ControlSpace, with what optimisers need on top. Where it is spread over a team, a vector is
/// this rank's `part`, and all but `size`, `part` and `zero` are collective.
class AnyControls {
 public:
  template <class Z>
  requires(!std::same_as<Z, AnyControls> && ControlSpace<Z>) AnyControls(Z controls)
      : self_(std::make_shared<Holder<Z>>(std::move(controls))), whole_(self_) {}

  [[nodiscard]] Index size(int level) const { return self_->size(level); }
  [[nodiscard]] double dot(int level, In a, In b) const { return self_->dot(level, a, b); }
  void prolong(int level, In coarse, Out fine) const { self_->prolong(level, coarse, fine); }
  void coarsen(int level, In fine, Out coarse) const { self_->coarsen(level, fine, coarse); }
  void project(int level, Out z) const { self_->project(level, z); }

  [[nodiscard]] double norm(int level, In a) const { return std::sqrt(dot(level, a, a)); }
  [[nodiscard]] Vector zero(int level) const {
    return detail::dense::filled(part(level).size(), 0);
  }

  /// `z`, prolonged or coarsened from one level to another.
  [[nodiscard, gnu::noinline]] Vector transfer(Vector z, int from, int to) const {
    while (from != to) {
      const int next = from < to ? from + 1 : from - 1;
      Vector moved = zero(next);
      next > from ? prolong(next, z, moved) : coarsen(from, z, moved);
      z = std::move(moved);
      from = next;
    }
    return z;
  }

  [[nodiscard]] bool can_spread() const { return self_->can_spread(); }

  /// Spread over `team` if this space can be; otherwise every rank holds whole vectors.
  [[nodiscard]] AnyControls spread(const Team& team) const {
    AnyControls result = *this;
    if (can_spread() && team.size() > 1) {
      result.self_ = self_->spread(team);
      result.team_ = team;
    }
    return result;
  }

  /// The same controls, not spread.
  [[nodiscard]] AnyControls whole() const {
    AnyControls result = *this;
    result.self_ = whole_;
    result.team_ = {};
    return result;
  }

  /// The services of the estimator that handed out these controls, while it lives.
  [[nodiscard]] std::shared_ptr<EstimatorServices> services() const { return services_.lock(); }
  [[nodiscard]] AnyControls with_services(std::weak_ptr<EstimatorServices> services) const {
    AnyControls result = *this;
    result.services_ = std::move(services);
    return result;
  }

  /// The ranks over which vectors are spread.
  [[nodiscard]] const Team& team() const { return team_; }
  [[nodiscard]] detail::Partition partition(int level, int ranks) const {
    return self_->partition(level, ranks);
  }
  [[nodiscard]] Range part(int level) const {
    if (team_.size() == 1) return {0, size(level)};
    return partition(level, team_.size())[team_.rank()];
  }

  /// The whole vector, on every rank.
  [[nodiscard]] Vector gather(int level, In own) const {
    Vector whole(size(level));
    std::copy_n(own.data(), own.size(), whole.data() + part(level).begin);
    if (team_.size() > 1) team_.all_gather(whole.data(), partition(level, team_.size()));
    return whole;
  }

  /// The gradient of ½ ‖z‖², in the norm of the control's cost.
  void mass(int level, In z, Out out) const { self_->mass(level, z, out); }

  /// Only for a LaneControlSpace.
  [[nodiscard]] std::span<const double> weights(int level) const { return self_->weights(level); }
  void prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const {
    self_->prolong_lanes(level, coarse, fine);
  }

 private:
  struct Interface {
    virtual ~Interface() = default;
    [[nodiscard]] virtual Index size(int level) const = 0;
    [[nodiscard]] virtual double dot(int level, In a, In b) const = 0;
    virtual void prolong(int level, In coarse, Out fine) const = 0;
    virtual void coarsen(int level, In fine, Out coarse) const = 0;
    virtual void project(int level, Out z) const = 0;
    virtual void mass(int level, In z, Out out) const = 0;
    [[nodiscard]] virtual bool can_spread() const = 0;
    [[nodiscard]] virtual std::shared_ptr<const Interface> spread(const Team& team) const = 0;
    [[nodiscard]] virtual detail::Partition partition(int level, int ranks) const = 0;
    [[nodiscard]] virtual std::span<const double> weights(int level) const = 0;
    virtual void prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const = 0;
  };

  template <ControlSpace Z>
  struct Holder final : Interface {
    explicit Holder(Z held) : controls(std::move(held)) {}
    [[nodiscard]] Index size(int level) const override { return controls.size(level); }
    [[nodiscard]] double dot(int level, In a, In b) const override {
      return controls.dot(level, a, b);
    }
    void prolong(int level, In a, Out b) const override { controls.prolong(level, a, b); }
    void coarsen(int level, In a, Out b) const override { controls.coarsen(level, a, b); }
    void project(int level, Out z) const override { controls.project(level, z); }
    void mass(int level, In z, Out out) const override {
      if constexpr (HasExactNorm<Z>) {
        controls.mass(level, z, out);
      } else {
        detail::dense::copy(out, z);
      }
    }
    [[nodiscard]] bool can_spread() const override { return SpreadableControlSpace<Z>; }

    [[nodiscard]] std::shared_ptr<const Interface> spread(const Team& team) const override {
      if constexpr (SpreadableControlSpace<Z>)
        return std::make_shared<Holder>(controls.spread(team));
      return nullptr;
    }
    [[nodiscard]] detail::Partition partition(int level, int ranks) const override {
      if constexpr (SpreadableControlSpace<Z>) return controls.partition(level, ranks);
      return detail::Partition(static_cast<std::size_t>(ranks), Range{0, size(level)});
    }
    [[nodiscard]] std::span<const double> weights(int level) const override {
      if constexpr (LaneControlSpace<Z>) return controls.weights(level);
      return {};
    }
    void prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const override {
      if constexpr (LaneControlSpace<Z>) controls.prolong_lanes(level, coarse, fine);
    }

    Z controls;
  };

  std::shared_ptr<const Interface> self_;
  std::shared_ptr<const Interface> whole_;
  Team team_;
  std::weak_ptr<EstimatorServices> services_;
};

namespace detail {

/// Whether the controls are the same numbers on every level, as wells are, and not a field.
inline bool are_parameters(const AnyControls& controls) {
  return controls.size(0) == controls.size(1);
}

/// The least and the largest admissible value of each entry, if the admissible set is a box.
inline std::array<Vector, 2> extent_of(const AnyControls& controls, int level) {
  constexpr double far = 1e100;  // Its square is still a number.
  const Index size = controls.part(level).size();
  std::array ends = {dense::filled(size, -far), dense::filled(size, far)};
  for (Vector& end : ends) controls.project(level, end);
  return ends;
}

/// π(z + share × way)
inline Vector moved(const AnyControls& controls, int level, Vector z, double share, In way) {
  dense::add(z, share, way);
  controls.project(level, z);
  return z;
}

}  // namespace detail
}  // namespace mlsgd
