#pragma once

#include <array>
#include <atomic>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <mutex>

namespace mlsgd::detail {

/// One table for each level, built by the first thread that asks for it. A build that throws is
/// tried again by the next.
template <class Table>
class LazyLevels {
 public:
  template <std::invocable Build>
  const Table& get(int level, const Build& build) {
    require(level >= 0 && level <= max_level, "the level must lie between 0 and {}, got {}",
            max_level, level);
    Slot& slot = slots_[level];
    if (slot.table.load(std::memory_order_acquire) == nullptr) {
      const std::lock_guard lock(slot.building);
      if (slot.table == nullptr) slot.table = new Table(build());
    }
    return *slot.table.load(std::memory_order_acquire);
  }

  ~LazyLevels() {
    for (Slot& slot : slots_) delete slot.table.load();
  }

 private:
  struct Slot {
    std::mutex building;
    std::atomic<const Table*> table = nullptr;
  };
  std::array<Slot, max_level + 1> slots_;
};

}  // namespace mlsgd::detail
