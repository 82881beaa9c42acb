#pragma once

#include <deque>
#include <mlsgd/estimate/level_job.hpp>
#include <mlsgd/estimate/memory_plan.hpp>
#include <mlsgd/parallel/threads.hpp>
#include <thread>

#if __has_include(<malloc.h>)
#include <malloc.h>
#endif

namespace mlsgd::detail {

/// This rank's tasks of one level, and what they add up to.
struct Assignment {
  LevelJob job;
  Range tasks{};
  double task_cost = 1;
  Tally tally{};
};

/// Runs one rank's tasks on its threads. It owns the workspaces and keeps them within their memory.
class Workshop {
 public:
  Workshop(const Model& model, const MemoryPlan& plan, Faults& faults, int threads)
      : model_(model), plan_(plan), faults_(faults), workers_(static_cast<std::size_t>(threads)) {}

  /// Returns false if the batch was abandoned. Stages may take `allowance` bytes.
  bool run(std::span<Assignment> assignments, double allowance, Clock::time_point start) {
    start_ = start;
    caller_ = std::this_thread::get_id();
    halted_ = false;
    failure_ = nullptr;
    const double spare = std::min(allowance / 200, 4e7);
    for (Assignment& assignment : assignments) clear_sums(assignment.job, spare);
    allowance -= spare * static_cast<double>(assignments.size());
    for (const Phase& phase : phases(assignments, allowance)) {
      if (halted_) break;
      make_room(phase, allowance);
      run(phase);
    }
    if (failure_) std::rethrow_exception(failure_);
    return !halted_;
  }

  /// The level's sums over all of this rank's tasks. Once for each batch.
  SharedSums& merge_sums(int level) {
    std::deque<SharedSums>& copies = sums_[level];
    for (std::size_t i = 1; i < copies.size(); ++i) {
      for (VectorSum SharedSums::*sum :
           {&SharedSums::values, &SharedSums::squares, &SharedSums::coarse}) {
        if ((copies[0].*sum).size() == 0) std::swap(copies[0].*sum, copies[i].*sum);
        (copies[0].*sum).add(copies[i].*sum);
      }
    }
    return copies.front();
  }

  /// The wall time that went into building stages, since the last call.
  double take_setup_seconds() {
    double longest = 0;
    for (Worker& worker : workers_)
      longest = std::max(longest, std::exchange(worker.setup_seconds, 0));
    return longest;
  }

  /// Frees stages if they hold more than `allowance` bytes.
  void shrink_to(double allowance) { make_room({}, allowance); }

  void release() {
    sums_.clear();
    shrink_to(0);
  }

 private:
  using StageKey = std::array<int, 3>;  // Level, lanes and ranks.

  struct Worker {
    std::map<StageKey, std::unique_ptr<Stage>> stages;
    std::vector<float> leading_normals;
    double setup_seconds = 0;
  };

  /// Levels whose tasks the workers take from one queue, the largest first.
  struct Phase {
    std::vector<Assignment*> levels;
    int workers = 0;
    std::map<StageKey, double> stages;
    double bytes_each = 0;
  };

  [[nodiscard]] int threads() const { return static_cast<int>(workers_.size()); }

  static StageKey key(const LevelJob& job, int level) {
    return {level, job.shape.lanes, job.team.size()};
  }
  [[nodiscard]] double bytes(const StageKey& stage) const {
    return plan_.stage(stage[0], {stage[1], stage[2]});
  }

  [[nodiscard]] Phase with(Phase phase, Assignment& assignment) const {
    const LevelJob& job = assignment.job;
    phase.levels.push_back(&assignment);
    for (int level = job.level - (job.paired() ? 1 : 0); level <= job.level; ++level) {
      const StageKey stage = key(job, level);
      if (phase.stages.emplace(stage, bytes(stage)).second) phase.bytes_each += bytes(stage);
    }
    return phase;
  }

  /// A level gets a phase of its own if a team shares its samples, if there is no room for it on
  /// every thread, or if its few tasks would leave threads idle.
  [[nodiscard]] std::vector<Phase> phases(std::span<Assignment> assignments,
                                          double allowance) const {
    constexpr double nodes_worth_splitting = 3e4;
    double cost_left = 0;
    for (const Assignment& a : assignments)
      cost_left += static_cast<double>(a.tasks.size()) * a.task_cost;
    std::vector<Phase> found;
    Phase pool{.levels = {}, .workers = threads(), .stages = {}};
    for (auto a = assignments.rbegin(); a != assignments.rend(); ++a) {
      if (a->tasks.empty()) continue;
      const bool lonely = a->tasks.size() < threads() &&
                          a->task_cost * threads() > 1.25 * cost_left &&
                          model_.nodes(a->job.level) >= nodes_worth_splitting;
      Phase larger = with(pool, *a);
      if (a->job.team.size() == 1 && !lonely && larger.bytes_each * threads() <= allowance) {
        pool = std::move(larger);
        continue;
      }
      Phase& alone = found.emplace_back(with({}, *a));
      const double most = a->job.team.size() > 1 ? 1 : std::min<double>(a->tasks.size(), threads());
      alone.workers = static_cast<int>(std::clamp(allowance / alone.bytes_each, 1.0, most));
      cost_left -= static_cast<double>(a->tasks.size()) * a->task_cost;
    }
    if (!pool.levels.empty()) found.push_back(std::move(pool));
    return found;
  }

  void make_room(const Phase& phase, double allowance) {
    const auto idle = [&](int worker, const StageKey& stage) {
      return worker >= phase.workers || !phase.stages.contains(stage);
    };
    double total = phase.workers * phase.bytes_each;
    for (int w = 0; w < threads(); ++w) {
      for (const auto& stage : workers_[w].stages)
        total += idle(w, stage.first) ? bytes(stage.first) : 0;
    }
    if (total <= allowance) return;
    for (int w = 0; w < threads(); ++w) {
      std::erase_if(workers_[w].stages, [&](const auto& stage) { return idle(w, stage.first); });
    }
#ifdef __GLIBC__
    malloc_trim(0);
#endif
  }

  /// A sum that moves between the cores' caches is slow, so the workers get a copy each as far as
  /// `spare` bytes reach.
  void clear_sums(const LevelJob& job, double spare) {
    const Index size = job.fine_control->size();
    std::deque<SharedSums>& copies = sums_[job.level];
    copies.resize(std::min<Index>(1 + std::max(spare, 0.0) / (1.5 * VectorSum::bytes_per_entry *
                                                              static_cast<double>(size + 1)),
                                  threads()));
    if (job.batch.quantity == Quantity::loss) return;
    for (SharedSums& copy : copies) {
      copy.values.reset(job.batch.quantity == Quantity::gradient ? size : 0);
      copy.squares.reset(0);
      copy.coarse.reset(job.paired() && job.batch.blended() ? job.coarse_control->size() : 0);
    }
  }

  void run(const Phase& phase) {
    std::vector<std::atomic<Index>> taken(phase.levels.size());
    parallel_for(phase.workers, [&](Index w) {
      const ThreadShare share(threads() / phase.workers);
      try {
        for (std::size_t i = 0; i < phase.levels.size(); ++i)
          work_on(*phase.levels[i], taken[i], w);
      } catch (...) {
        const std::lock_guard lock(mutex_);
        if (!failure_) failure_ = std::current_exception();
        halted_ = true;
      }
    });
  }

  void work_on(Assignment& assignment, std::atomic<Index>& taken, Index w) {
    LevelJob& job = assignment.job;
    Worker& worker = workers_[w];
    std::deque<SharedSums>& copies = sums_.find(job.level)->second;
    Tally tally;
    for (Index task = 0; (task = assignment.tasks.begin + taken++) < assignment.tasks.end;) {
      if (must_halt(job)) return;
      const Workplace place{stage(worker, job, job.level),
                            job.paired() ? &stage(worker, job, job.level - 1) : nullptr,
                            copies[w % copies.size()], tally, worker.leading_normals};
      const Clock::time_point begin = Clock::now();
      job.run(task, place);
      const Index solved = round_up(
          std::min(job.shape.size, job.shape.samples - task * job.shape.size), job.shape.lanes);
      tally.add_time(seconds_since(begin) * available_threads(),
                     job.team.rank() == 0 ? static_cast<double>(solved) : 0);
    }
    const std::lock_guard lock(mutex_);
    assignment.tally.add(tally);
  }

  /// The ranks of a team halt together.
  bool must_halt(const LevelJob& job) {
    const bool halt = halted_ || (job.batch.interrupt != nullptr && *job.batch.interrupt) ||
                      seconds_since(start_) > job.batch.seconds ||
                      (std::this_thread::get_id() == caller_ && faults_.elsewhere());
    if (job.team.any(halt)) halted_ = true;
    return halted_;
  }

  Stage& stage(Worker& worker, const LevelJob& job, int level) {
    const auto found = worker.stages.find(key(job, level));
    if (found != worker.stages.end()) return *found->second;
    const Clock::time_point begin = Clock::now();
    auto made = model_.make_stage({level, job.shape.lanes, job.team});
    worker.setup_seconds += seconds_since(begin);
    return *worker.stages.emplace(key(job, level), std::move(made)).first->second;
  }

  const Model& model_;
  const MemoryPlan& plan_;
  Faults& faults_;
  std::vector<Worker> workers_;
  std::map<int, std::deque<SharedSums>> sums_;
  Clock::time_point start_;
  std::thread::id caller_;
  std::atomic<bool> halted_ = false;
  std::mutex mutex_;
  std::exception_ptr failure_;
};

}  // namespace mlsgd::detail
