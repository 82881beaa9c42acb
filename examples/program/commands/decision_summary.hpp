#pragma once

#include <mlsgd/io/report.hpp>

namespace mlsgd::program {

/// A line for each constraint.
std::string constraints_summary(std::span<const ConstraintResult> found,
                                std::span<const Constraint> asked);
/// The wells in use, the constraints, and what the design for the mean would have done.
std::string decision_summary(const Result& result, std::span<const Constraint> asked,
                             const Site& site);

}  // namespace mlsgd::program
