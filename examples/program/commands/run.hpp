#pragma once

#include <mlsgd/parallel/team.hpp>
#include <string>
#include <vector>

namespace mlsgd::program {

/// Exit statuses. A run that a signal stops ends with 128 plus the signal's number.
inline constexpr int done = 0;
inline constexpr int failed = 1;
inline constexpr int bad_input = 2;
inline constexpr int infeasible = 3;

/// Runs a command line on every rank of the team, and returns the same exit status on each.
/// `mpi` names the MPI of this build, if it has one.
int run(const std::vector<std::string>& words, const Team& team, const std::string& mpi);

}  // namespace mlsgd::program
