// A package holds the program once for each kind of processor. This stands in its place on the
// PATH, and becomes the fastest build that runs here.

#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <filesystem>
#include <string>
#include <vector>

namespace {

/// The fastest first.
std::vector<std::string> builds_that_run_here() {
  if (const char* chosen = std::getenv("MLSGD_PROCESSOR")) return {chosen};
  std::vector<std::string> builds = {"base"};
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
      __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2")) {
    builds.insert(builds.begin(), "x86-64-v3");
    if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512cd")) {
      builds.insert(builds.begin(), "x86-64-v4");
    }
  }
#endif
  return builds;
}

}  // namespace

int main(int /*argc*/, char** argv) {
  std::error_code unknown;
  const std::filesystem::path folder =
      std::filesystem::read_symlink("/proc/self/exe", unknown).parent_path() / MLSGD_BUILDS_FOLDER;
  std::string path;
  for (const std::string& build : builds_that_run_here()) {
    path = (folder / ("mlsgd-" + build)).lexically_normal();
    execv(path.c_str(), argv);
  }
  std::perror(("mlsgd: cannot start " + path).c_str());
  return 1;
}
