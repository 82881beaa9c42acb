#pragma once

#include <concepts>
#include <mlsgd/core/coarsening.hpp>
#include <mlsgd/core/control_space.hpp>
#include <mlsgd/core/decision.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/random/noise.hpp>
#include <span>

namespace mlsgd {

/// Turns noise into the random input of one level. `draw` is a pure function of the noise and
/// sizes `y` itself. The two levels of a pair are coupled by handing both the same noise.
template <class S>
concept Sampler = std::default_initializable<typename S::Input> &&
    requires(S sampler, const Noise& noise, typename S::Input& y) {
  sampler.draw(noise, y);
};

/// Solves the PDE of one level. `solve` finds the state for input y and control z and returns the
/// loss Q; `gradient` then gives the gradient of that Q in the control space's inner product.
/// An object is its own workspace and is used by one thread at a time.
template <class P, class Input>
concept PDESolver = requires(P solver, const Input& y, In z, Out g) {
  { solver.solve(y, z) } -> std::convertible_to<double>;
  solver.gradient(g);
};

// What follows is optional: the estimator uses whatever a type offers.

/// A sampler that makes the coarse input of a pair itself, from its last draw. That input must have
/// exactly the distribution that `draw` has one level down.
template <class S>
concept CoupledSampler = Sampler<S> && requires(S sampler, typename S::Input& y) {
  sampler.coarse(y);
};

/// Draws `Placement::lanes` samples at once, and sizes `y` itself. A CoupledSampler also offers
/// `coarse_lanes(y)`.
template <class S>
concept LaneSampler = requires(S sampler, const LaneNoise& noise, Lanes& y) {
  sampler.draw_lanes(noise, y);
};

/// Solves `Placement::lanes` samples at once. A lane's result must not depend on the other lanes.
/// `losses` has an entry for each lane; `gradient_lanes` sizes `g` itself.
template <class P>
concept LaneSolver = requires(P solver, const Lanes& y, In z, std::span<double> losses,
                              ScaledLanes& g) {
  solver.solve_lanes(y, z, losses);
  solver.gradient_lanes(g);
};

/// Solves the last input for another control, with the set-up that it has, and gives the bits that
/// `solve` would. `gradient` may follow as ever. A LaneSolver offers `solve_lanes_again(z,
/// losses)`.
template <class P>
concept SolvesAgain = requires(P solver, In z) {
  { solver.solve_again(z) } -> std::convertible_to<double>;
};

/// Shows the state of the last solve, until `gradient` is called. It sizes `u` itself. A LaneSolver
/// also offers `state_lanes(ScaledLanes&)`.
template <class P>
concept HasState = requires(P solver, Vector& u) {
  solver.state(u);
};

/// Offers further figures of the last solve: the entries of all `ProblemOptions::outputs`, one
/// after the other. `outputs` is called first, then perhaps `gradient`, and then `output_gradient`
/// any number of times, for the gradient of weights · outputs.
///
/// A solver may add `output_slopes(direction, values)`: all outputs' derivatives along a change of
/// the control. It is used where the controls are fewer than the outputs.
///
/// A LaneSolver offers `outputs_lanes(values)`, `output_gradient_lanes(weights, ScaledLanes&)` and
/// perhaps `output_slopes_lanes(direction, values)`, on spans in which the lanes are interleaved.
template <class P>
concept HasOutputs = requires(P solver, In weights, Out out) {
  solver.outputs(out);
  solver.output_gradient(weights, out);
};

/// Lets a limit on an `Output::extreme` stand at each of its candidates. After
/// `show_candidates(true)`, the values and weights of all later solves go on with them: by output,
/// then by entry and moment, then by candidate. The factory's `candidates(level)` lists for each
/// output how many an entry has, and is called once the level is prepared.
template <class P>
concept ShowsCandidates = requires(P solver) {
  solver.show_candidates(true);
};

/// A factory makes samplers or solvers, from any thread. The simplest is a function of the level.
/// One with `make(Placement)` can serve lanes and teams, and may also offer:
///
///     int lanes(int level)        the lanes that are fastest there; without it, 1
///     int lanes(int level, Index samples)     the same for a batch of so many, if a few samples
///                                 are faster one by one
///     int max_ranks(int level)    the most ranks that a sample can use well; without it, 1.
///                                 If it is there, `make` takes a team of any size
///     Footprint footprint(int level, int lanes, int ranks)     for the memory budget; quick, and
///                                 safe for levels that are far too large to build
///     Index nodes(int level)      the work of one solve; without it, the control's size
///     double work(int level)      in its place, where a solve passes over the nodes many times
///     double slope_marches(bool forward, Index asked)     the solves that the slopes of so many
///                                 entries of the control, or of the outputs, take; without it, as
///                                 many
///     int finest_level()          no finer level is ever made
///     double population(Purpose)  the members that a sampler chooses among, if they are finite
///     bool reads_input()          if so, inputs that vary make the problem random
///     double least_loss()         a bound below every loss, such as 0. It caps the reported gap
///     double datum()              a large value that the states lie near. A LaneSolver then offers
///                                 `state_from_datum(ScaledLanes&)`
///     std::vector<Output> outputs()     and `bool has_loss()`, in place of ProblemOptions'
///     std::vector<std::string> warnings(int level)     doubts about a result on a prepared level
///     void prepare(int level, const Team&)     builds shared tables ahead of `make`, on the thread
///                                 that started the run and with all threads to help. Collective
template <class F>
concept PlacedFactory = requires(const F factory, const Placement& placement) {
  factory.make(placement);
};

/// Makes a sampler or a solver for a level: a function of the level, or a PlacedFactory.
template <class F>
concept Factory = PlacedFactory<F> || std::invocable<const F&, int>;

/// A solver factory that integrates a field's mean itself, so that a jump in it stays sharp. The
/// estimator then hands it the samplers' mean, and draws the field without that.
template <class Solvers, class Samplers>
concept TakesFieldMean = requires(Solvers solvers, Samplers samplers) {
  solvers = solvers.with_field_mean(samplers.mean());
  samplers = samplers.centred();
};

/// A solver factory whose time steps depend on the problem's limits, or on its typical input. The
/// estimator tells its own copy before it asks anything else.
template <class F>
concept AdaptsTimeSteps = requires(F factory, const detail::Demands& demands) {
  factory.adapt_to(demands);
};

/// A solver factory that gives levels below its mesh (docs/levels.md): `coarser()` returns a
/// `std::optional` of a Coarser, whose factory may offer the next. Its solvers take each field at
/// the coarse nodes, followed by the input's other numbers.
///
/// A sampler factory that can draw there cheaply offers `coarsened(coarsening)`: a PlacedFactory of
/// LaneSamplers, whose level 0 is coupled to its own by the noise. Other inputs are averaged.
template <class F>
concept OffersCoarser = requires(const F factory) {
  { factory.coarser()->coarsening } -> std::convertible_to<Coarsening>;
};

/// A solver factory may offer an approximate inverse of the objective's Hessian: `out` becomes
/// (damping + H / ‖H‖)⁻¹ g, where H is a cheap model of the loss's Hessian and damping > 0. It is
/// self-adjoint under the control space's inner product. On a team, `g` and `out` are the parts of
/// `controls.spread(team)`, and the call is collective.
template <class F>
concept OffersPreconditioner = requires(const F factory, const Team& team, In g, Out out) {
  factory.precondition(0, team, 1.0, g, out);
};

/// A control space whose inner product is diagonal and which can prolong lanes, so that the
/// gradients of a LaneSolver are added up as they lie. `prolong_lanes` sizes `fine` itself.
template <class Z>
concept LaneControlSpace = ControlSpace<Z> &&
    requires(const Z controls, int level, const Lanes& coarse, Lanes& fine) {
  { controls.weights(level) } -> std::convertible_to<std::span<const double>>;
  controls.prolong_lanes(level, coarse, fine);
};

/// A control space whose `dot` only approximates the norm in the control's cost, as a lumped mass
/// does. The cost then uses ‖z‖² = dot(z, mass(z)).
template <class Z>
concept HasExactNorm = ControlSpace<Z> && requires(const Z controls, In z, Out out) {
  controls.mass(0, z, out);
};

/// A control space that can be spread over ranks. In `spread(team)` every vector is this rank's
/// range of `partition(level, team.size())`, and `dot` and the transfers are collective. They give
/// the same bits on any number of ranks. `size` stays that of the whole control.
template <class Z>
concept SpreadableControlSpace = ControlSpace<Z> && requires(const Z controls, const Team& team) {
  { controls.spread(team) } -> std::same_as<Z>;
  { controls.partition(0, 1) } -> std::convertible_to<detail::Partition>;
};

}  // namespace mlsgd
