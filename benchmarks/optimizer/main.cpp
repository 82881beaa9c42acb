// Benchmarks of whole samples and whole runs. docs/benchmarks.md holds their figures.

#include "problems.hpp"

#ifdef MLSGD_BENCHMARK_MPI
#include <mlsgd/parallel/mpi.hpp>
#endif

int main(int argc, char** argv) {
  struct Benchmark {
    std::string_view name;
    void (*run)(const study::Call&);
    std::string_view about;
  };
  const std::vector<Benchmark> benchmarks = {
      {"samples", study::samples, "samples a second on each level, their parts, and two threads"},
      {"shapes", study::shapes, "cost for each unknown at other cell counts and smoothness"},
      {"parallel", study::parallel, "under mpiexec: ranks over samples, against one rank"},
      {"run", study::run,
       "[seconds] [MB] [dimension] [threads]: minimize; time in samples, memory"},
      {"gaps", study::gaps, "[problem 0 to 2]: J - J* of minimize and bmlsgd for each work"},
      {"honesty", study::honesty, "how often standard errors and tolerance stops are right"},
      {"bsgd", study::against_bsgd, "minimize against the paper's best BSGD run"},
      {"cvar", study::cvar, "CVaR on many levels against the finest alone"},
      {"race", study::race, "[work] [first] [count]: optimisers on ordinary problems"},
      {"cheapest", study::least_cost,
       "seconds to 1% of the least cost, against the finest mesh alone"},
      {"safety", study::reliability, "[seeds]: how often a chance constraint truly holds"},
      {"wells", study::many_wells, "a chance constraint with more wells and more points"},
      {"scaling", study::scaling, "a model's prediction for many cores"}};
  study::Call call;
#ifdef MLSGD_BENCHMARK_MPI
  const ml::MpiSession session;
  call.team = session.world();
#endif
  for (int i = 2; i < argc; ++i) call.numbers.push_back(std::atof(argv[i]));
  for (const Benchmark& benchmark : benchmarks) {
    if (argc < 2 || benchmark.name != argv[1]) continue;
    benchmark.run(call);
    return 0;
  }
  for (const Benchmark& benchmark : benchmarks)
    fmt::print(stderr, "{:9} {}\n", benchmark.name, benchmark.about);
  return 2;
}
