// Races the box solver against its peers: set-up and two solves on one core, to the same true
// residual. The cases named default/ time the whole default path instead, from y to the gradient.
// Runs are interleaved, and the summary has the best time of each.

#include <benchmark/benchmark.h>

#include <chrono>
#include <map>

#include "tuned.hpp"

namespace bench {
namespace {

constexpr const char* per_unknown = "ns";

const Systems& systems_of(int dim, Index cells) {
  static std::map<std::pair<int, Index>, Systems> made;
  Systems& systems = made[{dim, cells}];
  if (systems.samples.empty()) systems = dim == 2 ? make_systems<2>(cells) : make_systems<3>(cells);
  return systems;
}

/// Runs `work` as often as the library asks, and returns its least time in ns. Other tenants of a
/// machine only ever add time.
template <class Work>
double best_time(benchmark::State& state, const Work& work) {
  double best = HUGE_VAL;
  for ([[maybe_unused]] const auto pass : state) {
    const auto start = std::chrono::steady_clock::now();
    work();
    const std::chrono::duration<double, std::nano> taken = std::chrono::steady_clock::now() - start;
    best = std::min(best, taken.count());
  }
  return best;
}

/// The worst relative residual of all samples and loads, recomputed from the assembled matrices.
double worst_residual(Contender& solver, const Systems& systems, double tolerance) {
  double worst = 0;
  for (Index first = 0; first < std::ssize(systems.samples); first += solver.lanes()) {
    solver.set_up(first);
    for (const int load : {0, 1}) {
      solver.solve(load, tolerance);
      const Vector b = systems.load(load);
      for (int lane = 0; lane < solver.lanes(); ++lane) {
        const Vector residual = b - systems.matrix(first + lane) * solver.solution(lane);
        if (!(residual.norm() <= worst * b.norm())) worst = residual.norm() / b.norm();
      }
    }
  }
  return worst;
}

void add_race(const Entry& entry, int dim, Index cells, const std::string& residual) {
  const double tolerance = std::stod(residual);
  struct Kept {
    std::unique_ptr<Contender> solver;
    double worst = 0;
  };
  const auto run = [=, kept = std::make_shared<Kept>()](benchmark::State& state) {
    std::unique_ptr<Contender>& solver = kept->solver;
    double& worst = kept->worst;
    const Systems& systems = systems_of(dim, cells);
    if (!solver) {
      solver = entry.make(systems);
      worst = worst_residual(*solver, systems, tolerance);
    }
    if (!(worst <= tolerance)) return state.SkipWithError("the true residual misses the tolerance");
    const double time = best_time(state, [&] {
      for (Index first = 0; first < std::ssize(systems.samples); first += solver->lanes()) {
        solver->set_up(first);
        for (const int load : {0, 1}) solver->solve(load, tolerance);
      }
    });
    state.counters[per_unknown] =
        time / static_cast<double>(systems.unknowns() * std::ssize(systems.samples));
    state.counters["steps"] = solver->iterations();
    state.counters["residual"] = worst;
  };
  const std::string name =
      fmt::format("{}d/{}/{}/{}", dim, cells, entry.direct ? "exact" : residual, entry.name);
  benchmark::RegisterBenchmark(name.c_str(), run);
}

/// The bytes of each array that a sweep touches, summed over the sweeps of one batch, for each
/// node.
double streamed_bytes(int dim, double iterations) {
  const double weights = 4.0 * dim;
  const double interpolation = dim == 2 ? 4 : 6;
  const double share = 1.0 / (1 << dim);  // Of the nodes, on the next grid.
  const double cycle = 2 * (weights + interpolation + 12) / (1 - share);
  const double step = 2 * (weights + interpolation) + 26 + share * cycle;
  const double set_up = 8 + weights + (2 * weights + interpolation + 4) / (1 - share);
  const double solve = 2 * weights + 30 + share * cycle / (1 - share);
  const double loads_and_results = 16 + 4 + 16 + 8;
  return set_up + 2 * solve + iterations * step + loads_and_results;
}

/// In bytes a ns, for a loop that updates one of four arrays of this total size from the others.
double bandwidth(double bytes) {
  const Index size = ml::detail::round_up(static_cast<Index>(bytes / 16), 1024) + 176;
  ml::detail::Buffer<float> arrays(4 * size);
  std::fill_n(arrays.data(), arrays.size(), 0.F);
  float* a = arrays.data();
  double best = HUGE_VAL;
  for (int pass = 0; pass < 5; ++pass) {
    const auto start = std::chrono::steady_clock::now();
    for (Index i = 0; i < size; i += boxes::width) {
      using boxes::load;
      boxes::store(a + i, load(a + i) + load(a + size + i) * load(a + 2 * size + i) +
                              load(a + 3 * size + i));
    }
    benchmark::DoNotOptimize(a);
    const std::chrono::duration<double, std::nano> taken = std::chrono::steady_clock::now() - start;
    best = std::min(best, taken.count());
  }
  return 16 * static_cast<double>(size) / best;
}

template <int Dim>
void add_default(const ml::PerAxis<Index, Dim>& cells) {
  std::string name = fmt::format("default/{}", cells[0]);
  for (int axis = 1; axis < Dim; ++axis) name += fmt::format("x{}", cells[axis]);
  benchmark::RegisterBenchmark(name.c_str(), [cells](benchmark::State& state) {
    const PaperProblem<Dim> problem(cells);
    const int lanes = problem.solvers.lanes(0);
    std::vector<ml::Lanes> ys(problem.samples() / lanes);
    auto sampler = problem.fields.make({.lanes = lanes});
    for (Index i = 0; i < std::ssize(ys); ++i) sampler.draw_lanes({{}, i * lanes, lanes}, ys[i]);
    auto solver = problem.solvers.make({.lanes = lanes});
    const Vector z = problem.control();
    std::vector<double> losses(lanes);
    ml::ScaledLanes gradient;
    double iterations = 0;
    const auto work = [&] {
      iterations = 0;
      for (const ml::Lanes& y : ys) {
        solver.solve_lanes(y, z, losses);
        iterations += solver.iterations();
        solver.gradient_lanes(gradient);
        iterations += solver.iterations();
      }
      iterations /= static_cast<double>(ys.size());
    };
    work();
    auto unknowns = static_cast<double>(problem.samples());
    for (const Index count : cells) unknowns *= static_cast<double>(count - 1);
    const double bytes = problem.solvers.footprint(0, lanes, 1).each;
    state.counters[per_unknown] = best_time(state, work) / unknowns;
    state.counters["steps"] = iterations / 2;
    state.counters["bytes"] = bytes / static_cast<double>(problem.box.nodes(0) * lanes);
    state.counters["roofline"] = streamed_bytes(Dim, iterations) / bandwidth(bytes);
  });
}

/// Prints the least of each counter for each case, and the fastest peer's time over the library's.
class Summary final : public benchmark::BenchmarkReporter {
 public:
  bool ReportContext(const Context& context) override {
    PrintBasicContext(&GetOutputStream(), context);
    return true;
  }

  void ReportRuns(const std::vector<Run>& runs) override {
    for (const Run& run : runs) {
      if (run.run_type != Run::RT_Iteration) continue;
      Case& found = cases_[run.family_index];
      found.name = run.run_name.function_name;
      for (const auto& counter : run.counters) {
        double& least = found.least.try_emplace(counter.first, HUGE_VAL).first->second;
        least = std::min(least, counter.second.value);
      }
    }
  }

  void Finalize() override {
    for (const auto& entry : cases_) {
      const Case& found = entry.second;
      fmt::print("{:24}", found.name);
      if (found.least.empty()) fmt::print("  failed: the true residual misses the tolerance");
      for (const auto& counter : found.least)
        fmt::print("  {} {:<8.4g}", counter.first, counter.second);
      if (found.name.ends_with("/mlsgd") && !found.least.empty()) print_ratio(found);
      fmt::print("\n");
    }
  }

  [[nodiscard]] bool all_solved() const {
    return std::none_of(cases_.begin(), cases_.end(),
                        [](const auto& entry) { return entry.second.least.empty(); });
  }

 private:
  struct Case {
    std::string name;
    std::map<std::string, double> least;
  };

  void print_ratio(const Case& own) const {
    const std::string race = own.name.substr(0, own.name.rfind('/') + 1);
    const std::string exact = race.substr(0, race.rfind('/', race.size() - 2)) + "/exact/";
    // The Jacobi solver is this benchmark's own; the other peers are libraries.
    for (const bool libraries_only : {false, true}) {
      double fastest = HUGE_VAL;
      for (const auto& entry : cases_) {
        const Case& peer = entry.second;
        if (&peer == &own || peer.least.empty()) continue;
        if (libraries_only && peer.name.ends_with("/jacobi_cg")) continue;
        if (peer.name.starts_with(race) || peer.name.starts_with(exact)) {
          fastest = std::min(fastest, peer.least.at(per_unknown));
        }
      }
      if (fastest == HUGE_VAL) continue;
      fmt::print("  {:.1f}x the fastest {}", fastest / own.least.at(per_unknown),
                 libraries_only ? "library" : "peer");
    }
  }

  std::map<Index, Case> cases_;
};

void add_cases() {
  for (const int dim : {2, 3}) {
    std::vector<Entry> entries = peers();
    entries.push_back({"mlsgd", dim == 2 ? make<Tuned<2>> : make<Tuned<3>>});
    for (const Index cells : {16, 32, 64, 128, 256, 1024}) {
      if (dim == 3 && cells > 128) continue;
      for (const std::string residual : {"1e-8", "1e-4"}) {
        for (const Entry& entry : entries) {
          if (cells > entry.largest[dim - 2] || (entry.direct && residual != "1e-8")) continue;
          add_race(entry, dim, cells, residual);
        }
      }
    }
  }
  for (const Index cells : {16, 32, 64, 128, 256, 1024}) add_default<2>(cells);
  add_default<2>({96, 40});
  add_default<2>({101, 97});
  add_default<2>({384, 160});
  for (const Index cells : {16, 32, 64, 128}) add_default<3>(cells);
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  // Defaults, which later arguments overrule.
  std::vector<std::string> words = {argv[0], "--benchmark_enable_random_interleaving=true",
                                    "--benchmark_repetitions=5", "--benchmark_min_time=0.02"};
  words.insert(words.end(), argv + 1, argv + argc);
  std::vector<char*> arguments(words.size());
  std::transform(words.begin(), words.end(), arguments.begin(),
                 [](auto& word) { return word.data(); });
  auto count = static_cast<int>(arguments.size());
  benchmark::Initialize(&count, arguments.data());
  if (benchmark::ReportUnrecognizedArguments(count, arguments.data())) return 2;

  const mlsgd::detail::ThreadShare one_core(1);
  bench::add_cases();
  bench::Summary summary;
  benchmark::RunSpecifiedBenchmarks(&summary);
  benchmark::ClearRegisteredBenchmarks();
  return summary.all_solved() ? 0 : 1;
}
