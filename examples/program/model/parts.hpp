#pragma once

#include <mlsgd/estimate/any_estimator.hpp>
#include <mlsgd/estimate/any_samplers.hpp>
#include <mlsgd/estimate/estimator_options.hpp>
#include <mlsgd/pde/varying_diffusion.hpp>

namespace mlsgd::program {

/// The fields, and then the parameters.
AnySamplers all_inputs(std::vector<AnySamplers> fields, const std::vector<Parameter>& list);

/// These take one for each period, or one for all.
AnyControls per_period(std::vector<AnyControls> each, const Timeline& time);
/// Unless they are `integrated` over time, each period's sum is that of its rates.
Coefficients per_period(std::vector<Coefficients> each, const AnyControls& one,
                        const Timeline& time, bool integrated);

/// From one limit for each of a period's entries, or for each period.
/// They were given in so many `rows`, or for 0 as a flat list.
PerEntry per_period(const PerEntry& limits, Index rows, Index entries, const Timeline& time);

AnyEstimator estimator_of(const AnyControls& controls, const AnySamplers& inputs,
                          const Diffusion& solvers, const ProblemOptions& options,
                          const EstimatorOptions& resources, const AnyRisk& risk);

}  // namespace mlsgd::program
