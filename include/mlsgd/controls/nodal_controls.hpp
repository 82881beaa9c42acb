#pragma once

#include <memory>
#include <mlsgd/controls/bounds.hpp>
#include <mlsgd/controls/box_level.hpp>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/core/lazy_levels.hpp>

namespace mlsgd {

/// A control with a value at each node of a mesh, zero where its action gives it no weight.
/// Distributed and BoundaryControl build one, and can be sliced to it. Copies share their tables.
template <MeshHierarchy M>
class NodalControls {
 public:
  static constexpr int dimension = M::dimension;
  static constexpr bool on_box = std::same_as<M, Box<M::dimension>>;

  [[nodiscard]] const M& mesh() const { return mesh_; }
  [[nodiscard]] const detail::ControlAction<dimension>& action() const { return action_; }
  [[nodiscard]] Index size(int level) const { return mesh_.nodes(level); }

  /// The coarsest level on which the control has an effect: 0, however small its region is.
  [[nodiscard]] int first_level() const { return first_level_; }

  /// The diagonal of the inner product.
  [[nodiscard]] std::span<const double> weights(int level) const { return at(level).weights(); }

  /// Turns the partial derivatives by the nodal values into the gradient under `dot`.
  void to_gradient(int level, Out derivatives) const {
    const std::span<const double> diagonal = holding(level, derivatives.size()).weights();
    for (Index i = 0; i < derivatives.size(); ++i)
      derivatives[i] = diagonal[i] > 0 ? derivatives[i] / diagonal[i] : 0;
  }

  [[nodiscard]] double dot(int level, In a, In b) const {
    detail::require_entries(b.size(), a.size(), level);
    return holding(level, a.size()).dot(a.data(), b.data());
  }

  /// out = D⁻¹ M z, where M is the consistent mass matrix of the control's cells or facets and D
  /// the weights. So dot(z, out) is the exact squared L² norm of z. The two must not overlap.
  void mass(int level, In z, Out out) const;

  void prolong(int level, In coarse, Out fine) const;

  void prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const;

  void coarsen(int level, In fine, Out coarse) const;

  void project(int level, Out z) const;

  /// The same controls, of which each rank of the team holds its range of `partition`.
  [[nodiscard]] NodalControls spread(const Team& team) const requires on_box {
    NodalControls part = *this;
    if (team.size() > 1 || team_.size() > 1) {
      part.team_ = team;
      part.tables_ = std::make_shared<Tables>();
    }
    return part;
  }

  [[nodiscard]] detail::Partition partition(int level, int ranks) const requires on_box {
    return mesh_.partition(level, ranks);
  }

 protected:
  NodalControls(M mesh, detail::ControlAction<dimension> action, Function<dimension> lower,
                Function<dimension> upper, int first_level);

 private:
  using Level = detail::ControlLevel<M>;

  struct Tables {
    detail::LazyLevels<Level> levels;
    detail::LazyLevels<detail::EntryBounds> bounds;
  };

  const Level& at(int level) const;

  const Level& holding(int level, Index entries) const {
    // A level that is far too large is refused before its tables are built.
    if (team_.size() == 1 && level >= 0 && level <= max_level) {
      detail::require_entries(entries, size(level), level);
    }
    const Level& nodes = at(level);
    detail::require_entries(entries, nodes.owned().size(), level);
    return nodes;
  }

  const detail::EntryBounds& bounds(int level) const {
    return tables_->bounds.get(level, [&] { return tabulate_bounds(level); });
  }

  /// A bound is only asked for its value where the control lives.
  detail::EntryBounds tabulate_bounds(int level) const {
    const Range owned = at(level).owned();
    const auto& support = at(level).support();
    const auto start = [&](const Function<dimension>& bound) {
      return std::vector<double>(bound.constant() ? 1 : owned.size(), bound.constant().value_or(0));
    };
    detail::EntryBounds table{start(lower_), start(upper_)};
    if (lower_.constant() && upper_.constant()) return table;
    for (Index i = 0; i < owned.size(); ++i) {
      if (!support.holds(i)) continue;
      const Point<dimension> x = mesh_.point(level, owned.begin + i);
      const double lower = table.lower[lower_.constant() ? 0 : i] = lower_(x);
      const double upper = table.upper[upper_.constant() ? 0 : i] = upper_(x);
      detail::check_bounds(lower, upper, [&] { return " at " + Function<dimension>::describe(x); });
    }
    return table;
  }

  /// Ignoring the coarse values without weight keeps `coarsen` the exact adjoint, also where the
  /// region's outline changes with the level.
  template <std::floating_point T>
  static void interpolate(const Level& from, const Level& to, const T* coarse, T* fine, int lanes) {
    if (!from.support().gaps.empty()) {
      thread_local std::vector<T> masked;
      masked.assign(coarse, coarse + from.owned().size() * lanes);
      from.support().clear_gaps(masked.data(), lanes);
      coarse = masked.data();
    }
    to.interpolate(from, coarse, fine, lanes);
    to.support().clear_gaps(fine, lanes);
  }

  M mesh_;
  detail::ControlAction<dimension> action_;
  Function<dimension> lower_;
  Function<dimension> upper_;
  int first_level_;
  Team team_;
  std::shared_ptr<Tables> tables_ = std::make_shared<Tables>();
};

template <MeshHierarchy M>
void NodalControls<M>::mass(int level, In z, Out out) const {
  detail::require_entries(out.size(), z.size(), level);
  holding(level, z.size()).mass(z.data(), out.data());
}

template <MeshHierarchy M>
void NodalControls<M>::prolong(int level, In coarse, Out fine) const {
  interpolate(holding(level - 1, coarse.size()), holding(level, fine.size()), coarse.data(),
              fine.data(), 1);
}

template <MeshHierarchy M>
void NodalControls<M>::prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const {
  fine.resize(at(level).owned().size(), coarse.lanes());
  interpolate(holding(level - 1, coarse.size()), at(level), coarse.data(), fine.data(),
              coarse.lanes());
}

template <MeshHierarchy M>
void NodalControls<M>::coarsen(int level, In fine, Out coarse) const {
  holding(level, fine.size())
      .coarsen(holding(level - 1, coarse.size()), fine.data(), coarse.data());
}

template <MeshHierarchy M>
void NodalControls<M>::project(int level, Out z) const {
  const Level& nodes = holding(level, z.size());
  bounds(level).clamp(z);
  nodes.support().clear_gaps(z.data());
}

template <MeshHierarchy M>
NodalControls<M>::NodalControls(M mesh, detail::ControlAction<dimension> action,
                                Function<dimension> lower, Function<dimension> upper,
                                int first_level)
    : mesh_(std::move(mesh)),
      action_(std::move(action)),
      lower_(std::move(lower)),
      upper_(std::move(upper)),
      first_level_(first_level) {
  if (lower_.constant() && upper_.constant()) {
    detail::check_bounds(*lower_.constant(), *upper_.constant(), [] { return std::string(); });
  } else {
    bounds(first_level);
  }
}

template <MeshHierarchy M>
auto NodalControls<M>::at(int level) const -> const Level& {
  return tables_->levels.get(level, [&] { return Level(mesh_, action_, level, team_); });
}

#if defined(MLSGD_COMPILED)
extern template class NodalControls<Box<1>>;
extern template class NodalControls<Box<2>>;
extern template class NodalControls<Box<3>>;
#endif

}  // namespace mlsgd
