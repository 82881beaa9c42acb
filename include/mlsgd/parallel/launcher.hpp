#pragma once

#include <algorithm>
#include <array>
#include <cstdlib>
#include <mlsgd/core/errors.hpp>
#include <string_view>

namespace mlsgd::detail {

/// What the environment says of how this process was started. It needs no MPI.
struct Launch {
  std::string_view launcher;  ///< Empty if there was none.
  long long processes = 1;    ///< It started at least so many.

  static Launch of_this_process();

  /// Whether the processes run apart, where MPI joined this one with `ranks` in all. Setting
  /// MLSGD_SEPARATE_RUNS says that this is meant.
  [[nodiscard]] bool is_split(int ranks) const {
    return ranks == 1 && processes > 1 && std::getenv("MLSGD_SEPARATE_RUNS") == nullptr;
  }

  /// `mpi` is the name of this program's MPI, and empty if it has none.
  [[noreturn]] void refuse(std::string_view mpi) const {
    fail(
        "MPI launcher mismatch: {} started several processes, but this program is built {}{}, and "
        "each would do the whole run alone. {}. If each process has a run of its own, set "
        "MLSGD_SEPARATE_RUNS=1",
        launcher, mpi.empty() ? "without MPI" : "with ", mpi,
        mpi.empty()
            ? "Start one process, which uses threads, or build it with MPICH or Open MPI"
            : "Use that MPI's own mpiexec (on Debian, mpiexec.mpich or mpiexec.openmpi), or "
              "give srun the --mpi=pmi2 or --mpi=pmix that it supports");
  }
};

inline Launch Launch::of_this_process() {
  const auto number = [](const char* variable, long long otherwise) {
    const char* value = variable != nullptr ? std::getenv(variable) : nullptr;
    return value != nullptr ? std::strtoll(value, nullptr, 10) : otherwise;
  };
  struct Marks {
    std::string_view launcher;
    const char* rank;
    const char* size;
  };
  // An mpiexec may itself use the scheduler, so its word comes first.
  constexpr std::array<Marks, 7> known = {
      {{"Open MPI's mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"},
       {"MVAPICH's launcher", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"},
       {"a PMI launcher, such as MPICH's mpiexec,", "PMI_RANK", "PMI_SIZE"},
       {"a PMI launcher, such as MPICH's mpiexec,", "PMI_ID", nullptr},
       {"Cray's mpiexec", "PALS_RANKID", "PALS_LOCAL_SIZE"},
       {"aprun", "ALPS_APP_PE", nullptr},
       {"Flux", "FLUX_TASK_RANK", "FLUX_JOB_SIZE"}}};
  for (const Marks& marks : known) {
    const long long least = std::max(number(marks.rank, -1) + 1, number(marks.size, 0));
    if (least > 0) return {marks.launcher, least};
  }
  // A batch script and an interactive shell see the job's tasks too, but are one process.
  constexpr long long first_special_step = 0xFFFFFFF0;
  const long long rank = number("SLURM_PROCID", 0);
  if (rank > 0 || (number("SLURM_STEP_ID", first_special_step) < first_special_step &&
                   std::getenv("SLURM_PTY_PORT") == nullptr)) {
    const long long tasks = number("SLURM_STEP_NUM_TASKS", number("SLURM_NTASKS", 1));
    return {"srun", std::max(rank + 1, tasks)};
  }
  if (const long long pmix_rank = number("PMIX_RANK", -1); pmix_rank >= 0)
    return {"a PMIx launcher", pmix_rank + 1};
  return {};
}

}  // namespace mlsgd::detail
