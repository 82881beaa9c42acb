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

}  // namespace mlsgd::detail
