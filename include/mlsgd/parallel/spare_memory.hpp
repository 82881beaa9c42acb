#pragma once

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/system.hpp>
#include <mlsgd/core/types.hpp>

namespace mlsgd::detail {

/// What the memory budget leaves for rare work, such as a sample that goes on in double. Threads
/// take turns where it does not hold all that they ask for.
class SpareMemory {
 public:
  /// Gives its bytes back when it goes. A thread holds one at a time.
  using Lease = std::shared_ptr<void>;

  /// While nothing is leased.
  void provide(double bytes) { provided_ = bytes; }

  /// `lasting` bytes more stay in use, once for each level. Throws MemoryExceeded if they and
  /// `bytes` can never be had.
  [[nodiscard]] Lease lease(double bytes, int level, double lasting) {
    std::unique_lock lock(mutex_);
    const auto needed = [&] { return bytes + std::max(lasting - lasting_[level], 0.0); };
    freed_.wait(lock, [&] { return holders_ == 0 || needed() <= left(); });
    require<MemoryExceeded>(
        needed() <= left(),
        "a sample on level {} must go on in double precision, which needs {:.0f} MB more memory, "
        "but {:.0f} MB are left. Raise the memory budget, or take fewer threads",
        level, needed() / 1e6, std::max(left(), 0.0) / 1e6);
    lasting_[level] = std::max(lasting_[level], lasting);
    leased_ += bytes;
    ++holders_;
    is_holder() = true;
    return {this, [this, bytes](void*) {
              // Or the allocator keeps it for this thread.
              if (bytes > notable_share * provided_) give_back_freed_memory();
              const std::lock_guard returning(mutex_);
              is_holder() = false;
              leased_ = --holders_ > 0 ? leased_ - bytes : 0;
              freed_.notify_all();
            }};
  }

  /// For a factorisation, whose size is only known when a sample needs it. That may outlast the
  /// batch, so nobody waits for it. Throws MemoryExceeded if it cannot be had.
  [[nodiscard]] Lease keep(double bytes) {
    std::unique_lock lock(mutex_);
    waiting_holders_ += is_holder() ? 1 : 0;
    freed_.notify_all();
    freed_.wait(lock, [&] { return holders_ == waiting_holders_ || bytes <= left(); });
    waiting_holders_ -= is_holder() ? 1 : 0;
    require<MemoryExceeded>(
        bytes <= left(),
        "a sample needs a direct solve, which takes {:.0f} MB more memory, but {:.0f} MB are left. "
        "Raise the memory budget, or take fewer threads",
        bytes / 1e6, std::max(left(), 0.0) / 1e6);
    const auto whole = static_cast<Index>(bytes);
    *kept_ += whole;
    return {this, [kept = kept_, whole](void*) { *kept -= whole; }};
  }

  /// All that stays in use.
  [[nodiscard]] double lasting() const {
    double sum = 0;
    for (const double bytes : lasting_) sum += bytes;
    return sum;
  }

 private:
  static constexpr double notable_share = 0.01;

  [[nodiscard]] double left() const {
    return provided_ - lasting() - leased_ - static_cast<double>(*kept_);
  }

  static bool& is_holder() {
    thread_local bool holds = false;
    return holds;
  }

  std::mutex mutex_;
  std::condition_variable freed_;
  double provided_ = HUGE_VAL, leased_ = 0;
  int holders_ = 0, waiting_holders_ = 0;
  std::shared_ptr<std::atomic<Index>> kept_ = std::make_shared<std::atomic<Index>>();
  std::array<double, max_level + 1> lasting_{};
};

/// Without a budget there is nothing to count.
inline SpareMemory::Lease keep_in(SpareMemory* spare, double bytes) {
  return spare != nullptr ? spare->keep(bytes) : nullptr;
}

}  // namespace mlsgd::detail
