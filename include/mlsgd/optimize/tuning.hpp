#pragma once

// The constants that steer `minimize` (docs/method.md). Guards against rounding and limits
// of size stand where they act.

namespace mlsgd::detail {

/// A consistent mass matrix lowers the curvature of the control's cost by at most this factor.
inline constexpr double lumping = 4;

}  // namespace mlsgd::detail

namespace mlsgd::detail::tuning {

// Batches.
/// Newton needs few, but noise needs many batches to be averaged and measured.
inline constexpr double steps = 100;
/// Even where a steady batch would need more samples.
inline constexpr double least_steps = 20;
/// Of a usual one. Batches double once noise outweighs the way still to go.
inline constexpr double first_batch = 0.25;

// Levels.
/// The most of the run that the smallest batch with a new level may take.
inline constexpr double least_batch_of_level = 0.02;
/// Times that, on the way to a level that was asked for: a few numbers settle there in a few steps.
inline constexpr double leeway_for_few_controls = 8;
/// The share of the run after which none is added.
inline constexpr double last_new_level = 0.6;
/// On the finest level, before its term asks for the next.
inline constexpr double batches_to_see_bias = 4;
/// A level that takes so little of a batch is added unasked.
inline constexpr double trifling_level = 0.1;
/// The factor in the error that dropping the coarsest level must promise.
inline constexpr double gain_by_dropping = 1.25;
/// Before that is judged.
inline constexpr double batches_to_drop = 5;

// Step lengths and averages.
/// The share of the run with whole steps and short averages.
inline constexpr double burn_in = 0.15;
/// What they keep in each step of the burn-in, or while a signal stands out.
inline constexpr double memory_of_averages = 0.6;
/// Afterwards, a step's length over its batch's weight in the averages.
inline constexpr double length_over_weight = 3;
/// In gᵀB⁻¹g, for the averaged gradient to stand out.
inline constexpr double signal_to_noise = 4;
/// The multiple of its noise that is taken off a step's squared size.
inline constexpr double noise_in_a_step = 3;
/// The same multiple, beyond which the gap allows for the flattest directions.
inline constexpr double sure_signal = 6;

// Damping. A direction of curvature c converges like exp(-c T), where T is the sum of 1 / damping.
/// How far noise may move the control where J is flat, over the way that it has gone.
inline constexpr double noise_over_distance = 0.25;
/// The least c T for what the averaged gradient shows.
inline constexpr double decay_of_any_signal = 20;
/// The same while that stands out.
inline constexpr double decay_of_clear_signal = 80;
/// Of the step from the averages, times T.
inline constexpr double last_damping = 10;
/// The tail's c T above which more directions are measured.
inline constexpr double tail_worth_measuring = 8;

// The line search.
/// A step's dᵀB d over that of its noise, or of the steps before, at which it is tried.
inline constexpr double unusual_step = 4;
/// Of the best length. At 2 a step gains nothing.
inline constexpr double most_overshoot = 1.5;

// The Hessian.
/// In the subsample, for each unit of the gradient's relative variance.
inline constexpr double samples_for_variance = 50;
/// Of the run, for which the subsample is planned.
inline constexpr double hessian_share = 0.15;
/// More would not improve the model.
inline constexpr double plenty_of_samples = 32;
/// That the plan expects.
inline constexpr double usual_rank = 60;
/// Of the run, while a signal lies beyond the measured directions.
inline constexpr double most_for_a_signal = 0.5;
/// Of the run, otherwise.
inline constexpr double most_without_signal = 0.1;
/// The factor in the stiffest direction at which the model is measured anew.
inline constexpr double changed_curvature = 1.3;
/// The share of the run at which that is last looked for.
inline constexpr double last_check = 0.4;
/// A curvature in the tail over its bound, for what noise costs there.
inline constexpr double typical_in_tail = 0.2;
/// The power of F Fᵀ's diagonal that scales a field, since F holds only part of H.
inline constexpr double tempering = 0.6;
/// Any lower, and noise would gather where the loss feels a field least.
inline constexpr double least_scaling = 1.0 / 8;

// Limits under randomness.
/// Over that of the steps' batches.
inline constexpr double work_for_jacobian = 0.06;
/// The share of the run that measures a quantile or a tail at its end.
inline constexpr double measuring_ranks = 0.2;
/// The same for means.
inline constexpr double measuring_means = 0.05;
/// A row joins the working set within so many of a batch's standard errors.
inline constexpr double near_a_limit = 2;
/// It leaves after so many steps further away.
inline constexpr double idle_steps = 10;

// Limits without randomness.
/// Its curvature over the objective's.
inline constexpr double first_penalty = 10;
/// Where an update has not halved the error.
inline constexpr double penalty_growth = 4;
/// What its last steps may still gain, over what an update of the multipliers does.
inline constexpr double subproblem_accuracy = 0.1;

// The sample average method (docs/decisions.md).
namespace saa {

// Rounds.
/// Of the work, from one round to the next.
inline constexpr double growth = 6;
/// The work of a round that aims at the tolerance, over what it seems to need.
inline constexpr double work_in_hand = 1.4;
/// Its work, over the least that a round needs.
inline constexpr double first_round = 4;
/// Their share of a round that is not starved.
inline constexpr double least_batches = 0.3;
/// Of the budget, for an early round's many steps.
inline constexpr double spare_share = 0.03;
/// Of what is left, that a plan counts on.
inline constexpr double share_of_time = 0.85;

// The work within a round.
/// For the batch that is optimised on.
inline constexpr double design_share = 0.35;
/// Of that, for the fewest samples of its levels.
inline constexpr double finest_share = 0.4;
/// How much more the slopes differ between levels than the values, as a ratio of variances.
inline constexpr double slope_variance = 16;
/// With fewer, a field takes a coarser mesh.
inline constexpr double field_samples = 100;
/// For steps with solves after the measurement.
inline constexpr double resolve_share = 0.15;
/// For measuring, if no output is limited.
inline constexpr double objective_share = 0.1;
/// With each sample's own slopes.
inline constexpr double expected_steps = 8;
/// With an adjoint for each row.
inline constexpr double expected_field_steps = 20;
/// Of a sample's extreme, before each step solves again.
inline constexpr double most_planes = 16;
/// Times the steps, after rounds that did not settle.
inline constexpr double most_patience = 8;

// Accuracy.
/// Standard errors by which a chance constraint aims inside.
inline constexpr double safety = 1;
/// The least gain of a step, over J's error.
inline constexpr double step_tolerance = 2e-2;
/// The same over J, until its error is known.
inline constexpr double first_step_tolerance = 1e-3;
/// The same for what further planes would cost.
inline constexpr double plane_tolerance = 0.02;
/// The power of the samples at which the optimality gap falls: 1 if smooth, and ½ at kinks.
inline constexpr double gap_rate = 0.75;
/// The share of a row or of J that is never known.
inline constexpr double solver_noise = 1e-5;

// Importance sampling.
/// Of a round's work, to find the tails.
inline constexpr double pilot_share = 0.05;
/// Samples: twice the normals that are fitted.
inline constexpr double least_pilot = 128;
/// Samples, beyond which the fit gains little.
inline constexpr double most_pilot = 2048;
/// The worst samples, which each name a shift.
inline constexpr double failure_modes = 32;
/// Standard errors below which a shift's entry is 0.
inline constexpr double significance = 2;
/// Of the samples. The others are plain.
inline constexpr double shifted_share = 0.5;
/// The error expected of it, over the plain one.
inline constexpr double worthwhile = 0.9;

}  // namespace saa
}  // namespace mlsgd::detail::tuning
