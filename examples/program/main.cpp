// Starts MPI where a launcher started this process, and hands over to the command.

#include <unistd.h>

#include <cstdlib>
#include <string_view>

#include "commands/run.hpp"

#ifdef MLSGD_PROGRAM_MPI
#include <mlsgd/parallel/mpi.hpp>
#endif

namespace {

/// The number of processes that a launcher says it started.
long launched(const char* variable) {
  const char* value = std::getenv(variable);
  return value != nullptr ? std::strtol(value, nullptr, 10) : 1;
}

int refuse_launcher(std::string_view cause) {
  fmt::print(stderr,
             "mlsgd: MPI launcher mismatch: {}. Each process would do the whole run and write the "
             "same folder.\n",
             cause);
  return mlsgd::program::bad_input;
}

#ifdef MLSGD_PROGRAM_MPI
/// Starting MPI takes time and memory that a lone process can spare.
bool has_launcher() {
  for (char** variable = environ; *variable != nullptr; ++variable) {
    for (const char* mark : {"PMI_", "PMIX_RANK", "PALS_", "ALPS_", "MV2_COMM", "SLURM_STEP_ID"}) {
      if (std::string_view(*variable).starts_with(mark)) return true;
    }
  }
  return false;
}
#endif

}  // namespace

int main(int argc, char** argv) {
  const std::vector<std::string> words(argv + 1, argv + argc);
  const bool open_mpi_launcher = launched("OMPI_COMM_WORLD_SIZE") > 1;
#ifdef MLSGD_PROGRAM_MPI
#ifndef OPEN_MPI
  if (open_mpi_launcher) {
    return refuse_launcher(
        "Open MPI's mpirun started this program, which is built with MPICH; use MPICH's launcher "
        "(on Debian, mpiexec.mpich)");
  }
#endif
  if (has_launcher()) {
    const mlsgd::MpiSession session;
    if (session.world().size() < launched("PMI_SIZE")) {
      return refuse_launcher("it belongs to another MPI than the one this program is built with");
    }
    return mlsgd::program::run(words, session.world());
  }
#else
  if (open_mpi_launcher || launched("PMI_SIZE") > 1) {
    return refuse_launcher(
        "this program is built without MPI; use --threads, or build it with MPICH");
  }
#endif
  return mlsgd::program::run(words, {});
}
