#pragma once

#include <sys/resource.h>
#include <tbb/info.h>
#include <unistd.h>

#include <cmath>
#include <cstdio>
#include <limits>
#include <mlsgd/parallel/team.hpp>
#include <string>
#include <string_view>
#include <vector>

#if __has_include(<malloc.h>)
#include <malloc.h>
#endif

namespace mlsgd {
namespace detail {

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

/// What the control groups of this process allow, by version 1 or 2 of that interface.
class ControlGroups {
 public:
  explicit ControlGroups(const std::string& root = "")
      : mount_(root + "/sys/fs/cgroup"),
        membership_("\n" + system_file(root + "/proc/self/cgroup")) {}

  [[nodiscard]] double free_bytes() const {
    return std::min(
        room("", "\n0::", "/memory.max", "/memory.stat", "anon "),
        room("/memory", ":memory:", "/memory.limit_in_bytes", "/memory.stat", "total_rss "));
  }

  [[nodiscard]] double cores() const {
    double least = none;
    for (const std::string& folder : folders("", "\n0::")) {
      const std::string quota = system_file(folder + "/cpu.max");
      least = std::min(least, number_after(quota, "", none) / number_after(quota, " ", 1));
    }
    for (const std::string& folder : folders("/cpu", "cpuacct:")) {
      least = std::min(least, number_after(system_file(folder + "/cpu.cfs_quota_us"), "", none) /
                                  number_after(system_file(folder + "/cpu.cfs_period_us"), "", 1));
    }
    return least;
  }

 private:
  static constexpr double none = std::numeric_limits<double>::infinity();

  /// The group's own folder and all above it, since any of them can set a limit.
  [[nodiscard]] std::vector<std::string> folders(const char* controller,
                                                 std::string_view label) const {
    std::vector<std::string> found = {mount_ + controller};
    const std::size_t at = membership_.find(label);
    if (at == std::string::npos) return found;
    const std::size_t begin = at + label.size();
    std::string path = membership_.substr(begin, membership_.find('\n', begin) - begin);
    for (; path.size() > 1 && path[0] == '/'; path.resize(path.rfind('/'))) {
      found.push_back(found.front() + path);
    }
    return found;
  }

  [[nodiscard]] double room(const char* controller, std::string_view label, const char* limit,
                            const char* usage, std::string_view used) const {
    double least = none;
    for (const std::string& folder : folders(controller, label)) {
      least = std::min(least, number_after(system_file(folder + limit), "", none) -
                                  number_after(system_file(folder + usage), used, 0));
    }
    return least;
  }

  std::string mount_;
  std::string membership_;
};

inline void give_back_freed_memory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

inline double status_bytes(std::string_view label) {
  return 1024 * number_after(system_file("/proc/self/status"), label, 0);
}

}  // namespace detail

/// The memory that this process holds now, in bytes.
inline double resident_memory() { return detail::status_bytes("VmRSS:"); }

/// The most memory that this process has held, in bytes.
inline double peak_memory() { return detail::status_bytes("VmHWM:"); }

/// The bytes that can still be had on this machine, within the control groups' limits.
inline double free_memory() {
  const double installed =
      static_cast<double>(sysconf(_SC_PHYS_PAGES)) * static_cast<double>(sysconf(_SC_PAGESIZE));
  double bytes = 1024 * detail::number_after(detail::system_file("/proc/meminfo"),
                                             "MemAvailable:", installed / 1024);
  if (rlimit limit{}; getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY) {
    bytes = std::min(bytes, static_cast<double>(limit.rlim_cur) - detail::status_bytes("VmSize:"));
  }
  return std::min(bytes, detail::ControlGroups().free_bytes());
}

/// This rank's share of the cores that the ranks of `node` may use. Collective.
inline int default_threads(const Team& node = {}) {
  double cores = tbb::info::default_concurrency();
#ifdef __linux__
  // Each core is shared among the ranks whose affinity includes it.
  if (cpu_set_t own; node.size() > 1) {
    CPU_ZERO(&own);
    sched_getaffinity(0, sizeof own, &own);
    std::vector<std::int64_t> users(CPU_SETSIZE);
    for (int core = 0; core < CPU_SETSIZE; ++core) users[core] = CPU_ISSET(core, &own) ? 1 : 0;
    node.sum(users);
    cores = 1e-9;
    for (int core = 0; core < CPU_SETSIZE; ++core) {
      if (CPU_ISSET(core, &own)) cores += 1 / static_cast<double>(users[core]);
    }
  }
#endif
  cores = std::min(cores, std::ceil(detail::ControlGroups().cores()) / node.size());
  return std::max(1, static_cast<int>(cores));
}

}  // namespace mlsgd
