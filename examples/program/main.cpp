// Starts MPI where a launcher started this process, and hands over to the command.

#include <mlsgd/parallel/launcher.hpp>

#include "commands/run.hpp"

#ifdef MLSGD_PROGRAM_MPI
#include <mlsgd/parallel/mpi.hpp>
#endif

int main(int argc, char** argv) try {
  const std::vector<std::string> words(argv + 1, argv + argc);
  const mlsgd::detail::Launch launch = mlsgd::detail::Launch::of_this_process();
#ifdef MLSGD_PROGRAM_MPI
  // Starting MPI takes time and memory that a lone process can spare.
  if (launch.launcher.empty()) return mlsgd::program::run(words, {}, mlsgd::detail::mpi_name());
#ifndef OPEN_MPI
  // A newer MPICH would abort as it starts, with no word of the cause.
  if (std::getenv("OMPI_COMM_WORLD_SIZE") != nullptr && launch.is_split(1))
    launch.refuse(mlsgd::detail::mpi_name());
#endif
  const mlsgd::MpiSession session;
  return session.exit_status(
      mlsgd::program::run(words, session.world(), mlsgd::detail::mpi_name()));
#else
  if (launch.is_split(1)) launch.refuse("");
  return mlsgd::program::run(words, {}, "");
#endif
} catch (const mlsgd::InvalidInput& error) {
  std::fputs(fmt::format("mlsgd: {}\n", error.what()).c_str(), stderr);
  return mlsgd::program::bad_input;
}
