#pragma once

#include <mlsgd/core/callback.hpp>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/core/estimate.hpp>
#include <mlsgd/estimate/any_controls.hpp>
#include <mlsgd/estimate/problem.hpp>
#include <mlsgd/estimate/risk.hpp>
#include <optional>

namespace mlsgd {

/// All that an optimiser may ask of an estimator beside its estimates, each with a default.
/// `Multilevel` offers one, and any other estimator may, through `services()`.
class EstimatorServices {
 public:
  virtual ~EstimatorServices() = default;

  /// Without them, a solve's work is the size of the control, and every level fits.
  [[nodiscard]] virtual std::optional<LevelFacts> facts(int /*level*/) const { return {}; }
  [[nodiscard]] virtual AnyRisk risk() const { return {}; }
  /// The part of the objective that is not sampled. Null if it is not known.
  [[nodiscard]] virtual const ProblemOptions* costs() const { return nullptr; }
  /// No control has a lower objective than this.
  [[nodiscard]] virtual double least_objective() const { return -unlimited; }
  /// Whether `estimate` honours every field of a Batch, on any level, and gives each level's
  /// variances. Otherwise only `seed`, `step`, `purpose` and the counts are relied on.
  [[nodiscard]] virtual bool follows_batches() const { return false; }
  /// Whether a batch may ask for Quantity::state.
  [[nodiscard]] virtual bool shows_state() const { return false; }
  /// The linear solves that each sample of such a batch takes.
  [[nodiscard]] virtual double solves(const Batch& batch) const {
    return batch.quantity == Quantity::gradient ? 2 : 1;
  }
  /// Whether the solver is known to read an input that varies. Then a few samples that agree do not
  /// make the problem certain.
  [[nodiscard]] virtual bool has_random_input() const { return false; }
  /// The problem has no level beyond it.
  [[nodiscard]] virtual std::optional<int> finest_level() const { return {}; }
  /// See ShowsCandidates. Empty if the solver shows none.
  [[nodiscard]] virtual std::vector<Index> candidates(int /*level*/) const { return {}; }
  /// How many members of an ensemble the samples for this purpose are drawn among.
  [[nodiscard]] virtual double population(Purpose /*purpose*/) const { return unlimited; }
  /// Doubts about the problem itself, for a result on this level. Collective.
  [[nodiscard]] virtual std::vector<std::string> warnings(int /*level*/) const { return {}; }

  /// See OffersPreconditioner.
  [[nodiscard]] virtual bool preconditions() const { return false; }
  virtual void precondition(int /*level*/, double /*damping*/, In g, Out out) {
    detail::dense::copy(out, g);
  }

  /// All ranks of the run, and the threads of this one.
  [[nodiscard]] virtual Team team() const { return {}; }
  [[nodiscard]] virtual int threads() const { return 1; }
  /// Runs collective work so that an exception on one rank ends it on all.
  virtual void guard(detail::Callback<> work) { work(); }

  /// Counts this many vectors of the finest level, and these further bytes on each rank, against
  /// the memory budget.
  virtual void reserve(int /*vectors*/, double /*bytes*/) {}
  /// Throws MemoryExceeded unless `level` fits, and frees workspaces that are in its way.
  virtual void make_room(int /*level*/) {}
  /// Frees all workspaces. The next estimate builds them again.
  virtual void release() {}
};

namespace detail {

/// With no more members of an ensemble held back, their mean's error over their spread has no
/// variance.
inline constexpr double most_members_without_error = 3;

/// Services that also estimate.
class Engine : public EstimatorServices {
 public:
  [[nodiscard]] bool follows_batches() const final { return true; }
  virtual Estimate estimate(const Iterate& x, const Batch& batch) = 0;
  /// As it spreads them over its ranks.
  [[nodiscard]] virtual const AnyControls& controls() const = 0;

  /// Whether its solvers may have levels below the mesh.
  [[nodiscard]] virtual bool may_coarsen() const = 0;
  /// Another engine, in which at most so many of those come first. Null if there are none.
  /// Collective.
  [[nodiscard]] virtual std::shared_ptr<Engine> with_coarser_levels(int most) = 0;
  // These serve such an engine.
  [[nodiscard]] virtual int base() const = 0;  ///< The level of the user's mesh.
  [[nodiscard]] virtual double nodes(int level) const = 0;
  [[nodiscard]] virtual const AnyControls& users_controls() const = 0;
  /// Empty if it cannot be interpolated.
  [[nodiscard]] virtual Vector state_on_mesh(int level, Vector state) const = 0;
};

}  // namespace detail
}  // namespace mlsgd
