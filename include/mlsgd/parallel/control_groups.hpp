#pragma once

#include <algorithm>
#include <limits>
#include <mlsgd/core/system.hpp>

namespace mlsgd::detail {

/// What the control groups of this process allow, by version 1 or 2 of that interface.
/// Where its files are missing, there is no limit.
class ControlGroups {
 public:
  explicit ControlGroups(const std::string& root = "")
      : mount_(root + "/sys/fs/cgroup"),
        membership_(system_file(root + "/proc/self/cgroup") + "\n") {}

  /// Above `memory.high` a process is throttled to a crawl. Unlike files' pages, shared memory
  /// cannot be dropped to make room.
  [[nodiscard]] double free_bytes() const {
    return std::min({room("", "/memory.max", "\nanon ", "\nshmem "),
                     room("", "/memory.high", "\nanon ", "\nshmem "),
                     room("memory", "/memory.limit_in_bytes", "\ntotal_rss ", "\ntotal_shmem ")});
  }

  [[nodiscard]] double cores() const {
    double least = none;
    for (const std::string& folder : folders("")) {
      const std::string quota = system_file(folder + "/cpu.max");
      least = std::min(least, number_after(quota, "", none) / number_after(quota, " ", 1));
    }
    for (const std::string& folder : folders("cpu")) {
      least = std::min(least, number_after(system_file(folder + "/cpu.cfs_quota_us"), "", none) /
                                  number_after(system_file(folder + "/cpu.cfs_period_us"), "", 1));
    }
    return least;
  }

 private:
  static constexpr double none = std::numeric_limits<double>::infinity();

  /// The group's own folder and all above it, since any of them can set a limit. A line of the
  /// membership is "number:controllers:path", and version 2 names no controller.
  [[nodiscard]] std::vector<std::string> folders(const std::string& controller) const {
    std::vector<std::string> found{mount_ + "/" + controller};
    for (std::size_t at = 0; (at = membership_.find(':', at)) != std::string::npos;) {
      const std::size_t second = membership_.find(':', at + 1), end = membership_.find('\n', at);
      if (second >= end) break;
      const std::string listed = membership_.substr(at + 1, second - at - 1);
      std::string path = membership_.substr(second + 1, end - second - 1);
      at = end;
      if (("," + listed + ",").find("," + controller + ",") == std::string::npos) continue;
      // Controllers that share a mount have a folder with all their names, and often links to it.
      for (; path.starts_with('/'); path.resize(path.rfind('/'))) {
        for (const std::string& name : {controller, listed})
          found.push_back(std::string(mount_).append("/").append(name).append(path));
      }
      found.push_back(mount_ + "/" + listed);
    }
    return found;
  }

  [[nodiscard]] double room(const char* controller, const char* limit, std::string_view own,
                            std::string_view shared) const {
    double least = none;
    for (const std::string& folder : folders(controller)) {
      const std::string used = "\n" + system_file(folder + "/memory.stat");
      least = std::min(least, number_after(system_file(folder + limit), "", none) -
                                  number_after(used, own, 0) - number_after(used, shared, 0));
    }
    return least;
  }

  std::string mount_;
  std::string membership_;
};

}  // namespace mlsgd::detail
