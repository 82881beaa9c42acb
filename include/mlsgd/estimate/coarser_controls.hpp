#pragma once

#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/estimate/any_controls.hpp>

namespace mlsgd::detail {

/// A field of controls on the nodes of a Coarsening, whole. It may have several blocks of nodes, as
/// periods and components are. Its bounds are the averages of the fine ones.
class CoarseField {
 public:
  [[gnu::cold]] CoarseField(const AnyControls& fine, std::shared_ptr<const Coarsening> coarsening)
      : p(std::move(coarsening)),
        blocks(fine.size(0) / p->fine_nodes()),
        fine_weights_(fine.weights(0)),
        fine_(fine) {
    weights = restricted(dense::filled(fine.size(0), 1));
    bounds = extent_of(fine, 0);
    for (Vector& side : bounds) {
      constexpr double as_good_as_none = 1e80;
      side = coarsen(side);
      for (double& bound : side) bound *= std::abs(bound) > as_good_as_none ? unlimited : 1;
    }
  }

  std::shared_ptr<const Coarsening> p;
  Index blocks;
  Vector weights;
  std::array<Vector, 2> bounds;

  [[nodiscard]] Vector coarsen(In fine) const {
    Vector coarse = restricted(fine);
    for (Index i = 0; i < coarse.size(); ++i) coarse[i] /= weights[i] > 0 ? weights[i] : 1;
    return coarse;
  }

  template <class T>
  void prolong(const T* coarse, T* fine) const {
    for (Index block = 0; block < blocks; ++block)
      p->interpolate(coarse + block * p->nodes(), fine + block * p->fine_nodes());
    for (std::size_t i = 0; i < fine_weights_.size(); ++i) {
      if (fine_weights_[i] == 0) fine[i] = T{};
    }
  }

 private:
  [[nodiscard]] Vector restricted(In fine) const {
    const Vector weighted = dense::product(fine, {fine_weights_.data(), fine.size()});
    return dense::copy_of(p->restricted({weighted.data(), fine_weights_.size()}));
  }

  std::span<const double> fine_weights_;
  AnyControls fine_;  ///< It owns them.
};

/// Controls with one more level below: level l is their level l - 1. On a team, the transfers to
/// the new level go through whole vectors.
template <bool Spreads>
class CoarserControls {
 public:
  /// Without a field, the new level has the same numbers as the others.
  CoarserControls(AnyControls fine, std::shared_ptr<const CoarseField> field)
      : fine_(std::move(fine)), field_(std::move(field)) {}

  [[nodiscard]] Index size(int level) const {
    return is_new(level) ? field_->weights.size() : fine_.size(finer(level));
  }

  [[nodiscard]] double dot(int level, In a, In b) const {
    if (!is_new(level)) return fine_.dot(finer(level), a, b);
    return dense::dot(dense::product(whole(a), field_->weights), whole(b));
  }

  void prolong(int level, In coarse, Out fine) const {
    if (level > 1) return fine_.prolong(level - 1, coarse, fine);
    if (!field_) return dense::copy(fine, coarse);
    Vector all(fine_.size(0));
    field_->prolong(whole(coarse).data(), all.data());
    std::copy_n(all.data() + fine_.part(0).begin, fine.size(), fine.data());
  }

  void prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const {
    if (level > 1) return fine_.prolong_lanes(level - 1, coarse, fine);
    const int lanes = coarse.lanes();
    fine.resize(fine_.part(0).size(), lanes);
    if (!field_) return void(std::copy_n(coarse.data(), coarse.size() * lanes, fine.data()));
    if (fine_.team().size() > 1) return prolong_each(coarse, fine);
    if (lanes == 1) return field_->prolong(coarse.data(), fine.data());
    field_->prolong(reinterpret_cast<const simd::Floats*>(coarse.data()),
                    reinterpret_cast<simd::Floats*>(fine.data()));
  }

  void coarsen(int level, In fine, Out coarse) const {
    if (level > 1) return fine_.coarsen(level - 1, fine, coarse);
    if (!field_) return dense::copy(coarse, fine);
    const Vector all = field_->coarsen(fine_.gather(0, fine));
    std::copy_n(all.data() + own().begin, coarse.size(), coarse.data());
  }

  void project(int level, Out z) const {
    if (!is_new(level)) return fine_.project(finer(level), z);
    const auto& [lower, upper] = field_->bounds;
    for (Index i = 0, first = own().begin; i < z.size(); ++i)
      z[i] = std::min(std::max(z[i], lower[first + i]), upper[first + i]);
  }

  void mass(int level, In z, Out out) const {
    is_new(level) ? dense::copy(out, z) : fine_.mass(finer(level), z, out);
  }

  [[nodiscard]] std::span<const double> weights(int level) const {
    if (!is_new(level)) return fine_.weights(finer(level));
    return {field_->weights.data() + own().begin, static_cast<std::size_t>(own().size())};
  }

  [[nodiscard]] CoarserControls spread(const Team& team) const requires Spreads {
    return {fine_.whole().spread(team), field_};
  }
  [[nodiscard]] Partition partition(int level, int ranks) const requires Spreads {
    return is_new(level) ? parts(ranks) : fine_.partition(finer(level), ranks);
  }

 private:
  static int finer(int level) { return std::max(level - 1, 0); }
  [[nodiscard]] bool is_new(int level) const { return level == 0 && field_; }

  [[nodiscard]] Partition parts(int ranks) const {
    const Coarsening& p = *field_->p;
    if (!p.partition || field_->blocks > 1) return even_partition(size(0), ranks);
    return p.partition(ranks);
  }

  [[nodiscard]] Range own() const {
    const Team& team = fine_.team();
    return team.size() > 1 ? parts(team.size())[team.rank()] : Range{0, size(0)};
  }

  [[nodiscard]] Vector whole(In part) const {
    Vector all(size(0));
    std::copy_n(part.data(), part.size(), all.data() + own().begin);
    if (fine_.team().size() > 1) fine_.team().all_gather(all.data(), parts(fine_.team().size()));
    return all;
  }

  void prolong_each(const Lanes& coarse, Lanes& fine) const {
    Vector from(coarse.size()), to(fine.size());
    for (int lane = 0; lane < coarse.lanes(); ++lane) {
      for (Index i = 0; i < from.size(); ++i) from[i] = coarse(i, lane);
      prolong(1, from, to);
      for (Index i = 0; i < to.size(); ++i) fine(i, lane) = static_cast<float>(to[i]);
    }
  }

  AnyControls fine_;
  std::shared_ptr<const CoarseField> field_;
};

/// Nothing for a field that is not nodal, or has no diagonal inner product.
inline std::optional<AnyControls> with_level_below(
    const AnyControls& fine, const std::shared_ptr<const Coarsening>& coarsening) {
  std::shared_ptr<const CoarseField> field;
  if (!are_parameters(fine)) {
    if (fine.size(0) % coarsening->fine_nodes() != 0 || fine.weights(0).empty()) return {};
    field = std::make_shared<const CoarseField>(fine, coarsening);
  }
  if (fine.can_spread()) return AnyControls(CoarserControls<true>(fine, field));
  return AnyControls(CoarserControls<false>(fine, field));
}

}  // namespace mlsgd::detail
