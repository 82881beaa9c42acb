// The experiments of Baumgarten and Schneiderhan (arXiv 2506.02647). See docs/paper.md.

#include <charconv>
#include <filesystem>
#include <mlsgd/io/atomic_file.hpp>

#include "experiments.hpp"

#ifdef MLSGD_BENCHMARK_MPI
#include <mlsgd/parallel/mpi.hpp>
#endif

namespace {
namespace ml = mlsgd;

struct Request {
  std::filesystem::path folder = "paper-results";
  std::vector<paper::Experiment> experiments;
  std::vector<std::uint64_t> seeds;
  bool full = false;
};

std::optional<Request> parse(std::span<char*> arguments) {
  Request request;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const std::string_view word = arguments[i];
    const auto* named = std::find_if(paper::experiments.begin(), paper::experiments.end(),
                                     [&](const paper::Experiment& e) { return e.name == word; });
    if (named != paper::experiments.end()) {
      request.experiments.push_back(*named);
    } else if (word == "--full") {
      request.full = true;
    } else if (word == "--out" && i + 1 < arguments.size()) {
      request.folder = arguments[++i];
    } else if (word == "--seed" && i + 1 < arguments.size()) {
      const std::string_view digits = arguments[++i];
      const auto read = std::from_chars(digits.begin(), digits.end(), request.seeds.emplace_back());
      if (read.ec != std::errc() || read.ptr != digits.end()) return std::nullopt;
    } else {
      return std::nullopt;
    }
  }
  if (request.experiments.empty())
    request.experiments.assign(paper::experiments.begin(), paper::experiments.end());
  if (request.seeds.empty()) request.seeds = {1, 2, 3};
  return request;
}

void carry_out(const Request& request, const ml::Team& team) {
  std::filesystem::create_directories(request.folder);
  for (const paper::Experiment& experiment : request.experiments) {
    for (const std::uint64_t seed : request.seeds) {
      paper::Laboratory lab(team, seed, request.full);
      experiment.run(lab);
      if (team.rank() != 0) continue;
      const paper::Json data = {{"format", 1},
                                {"experiment", experiment.name},
                                {"seed", seed},
                                {"full", request.full},
                                {"records", lab.records()}};
      ml::AtomicFile file(request.folder / fmt::format("{}-{}-seed{}-ranks{}.json", experiment.name,
                                                       request.full ? "full" : "small", seed,
                                                       team.size()));
      file.write(data.dump() + "\n");
      file.commit();
    }
  }
}

}  // namespace

int main(int argc, char** argv) {
  const std::optional<Request> request = parse(std::span(argv, argc).subspan(1));
  if (!request) {
    fmt::print(stderr,
               "usage: benchmark_paper [--full] [--seed N]... [--out FOLDER] "
               "[EXPERIMENT]...\nexperiments:");
    for (const paper::Experiment& experiment : paper::experiments)
      fmt::print(stderr, " {}", experiment.name);
    fmt::print(stderr, "\n");
    return 2;
  }
#ifdef MLSGD_BENCHMARK_MPI
  const ml::MpiSession session;
  carry_out(*request, session.world());
#else
  carry_out(*request, {});
#endif
}
