#pragma once

#include <atomic>
#include <concepts>
#include <exception>
#include <mlsgd/core/callback.hpp>
#include <mlsgd/core/compiled.hpp>
#include <mlsgd/core/system.hpp>
#include <mlsgd/core/types.hpp>
#include <mutex>
#include <utility>

#if !__has_include(<oneapi/tbb/version.h>)
#error "mlsgd needs oneTBB 2021.1 or newer"
#endif

#if MLSGD_DEFINES_ENTRIES
#include <tbb/parallel_for.h>
#include <tbb/task_arena.h>
#endif
#if defined(MLSGD_PLAIN_THREADS)
#include <future>
#include <vector>
#endif

namespace mlsgd {
namespace detail {

/// Before `main`, since oneTBB reads the affinity only once.
inline const bool first_thread_is_unpinned = (undo_pinning_by_openmp(), true);

/// While it lives, work on this thread may be split over at most `threads` threads.
class ThreadShare {
 public:
  explicit ThreadShare(int threads) : outer_(std::exchange(current(), threads)) {}
  ThreadShare(const ThreadShare&) = delete;
  ThreadShare& operator=(const ThreadShare&) = delete;
  ~ThreadShare() { current() = outer_; }

  /// 0 where nothing sets a limit.
  static int& current() {
    thread_local int threads = 0;
    return threads;
  }

 private:
  int outer_;
};

/// How many threads the calling sample may use: 1 while there are enough samples for all threads.
/// It changes from call to call, so a result must never depend on it.
MLSGD_ENTRY int available_threads();

}  // namespace detail

#if MLSGD_DEFINES_ENTRIES
namespace detail {

MLSGD_ENTRY int available_threads() {
  const int share = detail::ThreadShare::current();
  return share > 0 ? share : tbb::this_task_arena::max_concurrency();
}

}  // namespace detail
#endif

namespace detail {

/// The body's type is erased, so that it and TBB's templates are compiled once.
MLSGD_ENTRY void run_tasks(Index count, Callback<Index> body);

#if MLSGD_DEFINES_ENTRIES
MLSGD_ENTRY void run_tasks(Index count, Callback<Index> body) {
  if (count < 2 || available_threads() == 1) {
    for (Index i = 0; i < count; ++i) body(i);
    return;
  }
  // No exception goes through oneTBB, which may be built for another standard library.
  std::atomic<Index> first_failed = count;
  std::exception_ptr failure;
  std::mutex noting;
  const auto task = [&](Index i) {
    if (i > first_failed.load(std::memory_order_relaxed)) return;
    try {
      const ThreadShare alone(1);
      body(i);
    } catch (...) {
      const std::lock_guard lock(noting);
      if (i > first_failed) return;
      first_failed = i;
      failure = std::current_exception();
    }
  };
#if defined(MLSGD_PLAIN_THREADS)
  // ThreadSanitizer cannot see the synchronisation inside oneTBB's library.
  std::atomic<Index> next = 0;
  std::vector<std::future<void>> threads(available_threads());
  for (std::future<void>& thread : threads) {
    thread = std::async(std::launch::async, [&] {
      for (Index i = next++; i < count; i = next++) task(i);
    });
  }
  for (std::future<void>& thread : threads) thread.get();
#else
  tbb::this_task_arena::isolate([&] { tbb::parallel_for(Index{0}, count, task); });
#endif
  if (failure) std::rethrow_exception(failure);
}
#endif

}  // namespace detail

/// Calls `body(i)` for each i below `count`: in order if one thread is available, else at once.
/// If some throw, it throws what the first of them did.
template <std::invocable<Index> Body>
void parallel_for(Index count, const Body& body) {
  detail::run_tasks(count, body);
}

}  // namespace mlsgd
