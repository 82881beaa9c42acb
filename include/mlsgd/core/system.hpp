#pragma once

// All that the library asks of Linux alone. Elsewhere, or with MLSGD_PLAIN_SYSTEM, each function
// falls back on POSIX or on knowing nothing.

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <string_view>
#include <vector>

#if defined(__linux__) && !defined(MLSGD_PLAIN_SYSTEM)
#define MLSGD_ON_LINUX
#include <malloc.h>
#include <sched.h>
#endif

namespace mlsgd::detail {

/// The start of a small system file; empty if there is none.
inline std::string system_file(const std::string& path) {
  std::FILE* file = std::fopen(path.c_str(), "r");
  if (file == nullptr) return {};
  std::string text(16384, '\0');
  text.resize(std::fread(text.data(), 1, text.size(), file));
  std::fclose(file);
  return text;
}

/// The first whole number after `label`, or `otherwise` where there is none ("max", say).
inline double number_after(std::string_view text, std::string_view label, double otherwise) {
  std::size_t at = text.find(label);
  if (at != std::string_view::npos) at = text.find_first_not_of(" \t", at + label.size());
  if (at == std::string_view::npos || text[at] < '0' || text[at] > '9') return otherwise;
  double value = 0;
  for (; at < text.size() && text[at] >= '0' && text[at] <= '9'; ++at) {
    value = 10 * value + (text[at] - '0');
  }
  return value;
}

/// Of this process, in bytes; 0 where it is not known.
struct MemoryUse {
  double resident = 0;
  double peak = 0;
  double addresses = 0;  ///< What `ulimit -v` counts.
  double data = 0;       ///< What `ulimit -d` counts.
};

inline double installed_memory() {
  return static_cast<double>(sysconf(_SC_PHYS_PAGES)) * static_cast<double>(sysconf(_SC_PAGESIZE));
}

#if defined(MLSGD_ON_LINUX)

inline MemoryUse memory_use() {
  const std::string status = system_file("/proc/self/status");
  const auto bytes = [&](std::string_view label) { return 1024 * number_after(status, label, 0); };
  return {bytes("VmRSS:"), bytes("VmHWM:"), bytes("VmSize:"), bytes("VmData:")};
}

inline int running_threads() {
  return static_cast<int>(number_after(system_file("/proc/self/status"), "Threads:", 1));
}

inline double available_memory() {
  return 1024 *
         number_after(system_file("/proc/meminfo"), "MemAvailable:", installed_memory() / 1024);
}

inline void prefer_huge_pages(void* data, std::size_t bytes) {
  madvise(data, bytes, MADV_HUGEPAGE);
}

/// 1 for each core that the calling thread may run on, else 0. All are 0 where that is not known.
inline std::vector<std::int64_t> allowed_cores() {
  std::vector<std::int64_t> allowed(CPU_SETSIZE);
  cpu_set_t own;
  if (sched_getaffinity(0, sizeof own, &own) != 0) return allowed;
  for (int core = 0; core < CPU_SETSIZE; ++core) allowed[core] = CPU_ISSET(core, &own) ? 1 : 0;
  return allowed;
}

// Null unless the program has loaded OpenMP. Their own names would clash with omp.h.
[[gnu::weak]] int openmp_places() __asm__("omp_get_num_places");
[[gnu::weak]] int openmp_place_size(int place) __asm__("omp_get_place_num_procs");
[[gnu::weak]] void openmp_place_cores(int place, int* cores) __asm__("omp_get_place_proc_ids");

/// Where a variable asks it to bind threads, OpenMP pins the first thread to one place as soon as
/// any library loads it. Its places together are the cores that the process was given.
inline void undo_pinning_by_openmp() {
  const auto is_set = [](const char* name) { return std::getenv(name) != nullptr; };
  if (&openmp_places == nullptr || &openmp_place_size == nullptr ||
      &openmp_place_cores == nullptr ||
      !(is_set("OMP_PROC_BIND") || is_set("OMP_PLACES") || is_set("GOMP_CPU_AFFINITY")))
    return;
  cpu_set_t all;
  CPU_ZERO(&all);
  for (int place = 0; place < openmp_places(); ++place) {
    std::vector<int> cores(openmp_place_size(place));
    openmp_place_cores(place, cores.data());
    for (const int core : cores) CPU_SET(core, &all);
  }
  if (CPU_COUNT(&all) > 0) sched_setaffinity(0, sizeof all, &all);
}

/// The same for all processes of one running kernel.
inline std::string boot_name() { return system_file("/proc/sys/kernel/random/boot_id"); }

/// Tells a process from an earlier one of its number. Empty once it has ended.
inline std::string process_birth(long number) {
  const std::string facts = system_file("/proc/" + std::to_string(number) + "/stat");
  // After the name come the state and, 19 words on, the start time.
  constexpr int words_to_start_time = 19;
  std::size_t at = facts.rfind(") ");
  if (at == std::string::npos || facts[at += 2] == 'Z') return {};
  for (int word = 0; word < words_to_start_time; ++word) at = facts.find(' ', at) + 1;
  return facts.substr(at, facts.find(' ', at) - at);
}

#else

/// The peak stands in for what is resident now.
inline MemoryUse memory_use() {
#if defined(__APPLE__)
  constexpr double unit = 1;
#else
  constexpr double unit = 1024;
#endif
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  const double peak = unit * static_cast<double>(usage.ru_maxrss);
  return {peak, peak, peak, peak};
}

inline int running_threads() { return 1; }
/// Half is left to other programs.
inline double available_memory() { return installed_memory() / 2; }
inline void prefer_huge_pages(void* /*data*/, std::size_t /*bytes*/) {}
inline std::vector<std::int64_t> allowed_cores() { return {}; }
inline void undo_pinning_by_openmp() {}
inline std::string boot_name() { return {}; }
inline std::string process_birth(long number) {
  return ::kill(static_cast<pid_t>(number), 0) == 0 || errno == EPERM ? "0" : "";
}

#endif

#if defined(MLSGD_ON_LINUX) && defined(__GLIBC__)
inline void give_back_freed_memory() { malloc_trim(0); }
/// Each thread's own heap would take 64 MB of addresses.
inline void share_one_heap() { mallopt(M_ARENA_MAX, 1); }
#else
inline void give_back_freed_memory() {}
inline void share_one_heap() {}
#endif

}  // namespace mlsgd::detail
