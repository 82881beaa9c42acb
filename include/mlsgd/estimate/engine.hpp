#pragma once

#include <tbb/global_control.h>

#include <memory>
#include <mlsgd/core/arithmetic.hpp>
#include <mlsgd/estimate/estimator_options.hpp>
#include <mlsgd/estimate/figures/goal.hpp>
#include <mlsgd/estimate/services.hpp>
#include <mlsgd/estimate/stacked_model.hpp>
#include <mlsgd/estimate/telescope.hpp>
#include <mlsgd/estimate/worker_pool.hpp>
#include <mlsgd/parallel/layout.hpp>
#include <mlsgd/parallel/machine.hpp>
#include <mutex>
#include <optional>

namespace mlsgd::detail {

/// Checks the options, and fills in what they leave to the machine. Collective.
inline EstimatorOptions settled(EstimatorOptions options, const Model& model) {
  require_exact_arithmetic();
  require(options.threads >= 0 && options.threads <= max_threads,
          "estimator: threads must number between 0 and {}, got {}", max_threads, options.threads);
  require(options.memory >= 0, "estimator: memory must not be negative, got {}", options.memory);
  require(options.ranks_per_sample >= 0 && options.ranks_per_sample <= options.team.size(),
          "estimator: ranks_per_sample is {}, but the run has {} rank(s)", options.ranks_per_sample,
          options.team.size());
  require(options.ranks_per_sample <= 1 || model.abilities.decomposable,
          "estimator: ranks_per_sample is {}, but this problem cannot split a sample over ranks",
          options.ranks_per_sample);
  const Team node = options.team.node();
  const int share = default_threads(node);
  if (options.threads == 0) options.threads = share;
  // From here on `memory` is one rank's.
  const double available = default_memory(node, options.threads);
  const double asked = options.memory > 0 ? options.memory / options.team.size() : unlimited;
  options.memory = -options.team.max(-std::min(asked, available));
  return options;
}

/// Runs a batch over ranks and threads: the paper's MultiLevelEstimation.
class ParallelEngine final : public Engine {
 public:
  /// The options are `settled`.
  ParallelEngine(std::shared_ptr<const Model> model, EstimatorOptions options, AnyRisk risk)
      : model_(std::move(model)),
        options_(std::move(options)),
        risk_(std::move(risk)),
        // A user's cost is a function of the whole control.
        controls_(model_->controls.spread(model_->options.extra_cost ? Team() : world())),
        faults_(world()),
        plan_(*model_, memory_setting()),
        workers_(*model_, plan_, faults_, options_.threads),
        arena_(options_.threads) {
    static_cast<void>(Goal(model_->options, risk_));  // It checks outputs and constraints.
    if (options_.threads > tbb::info::default_concurrency()) {
      oversubscription_.emplace(tbb::global_control::max_allowed_parallelism, options_.threads);
    }
  }

  [[nodiscard]] const AnyControls& controls() const override { return controls_; }
  [[nodiscard]] int base() const override { return model_->base; }
  [[nodiscard]] double nodes(int level) const override { return model_->nodes(level); }
  [[nodiscard]] const AnyControls& users_controls() const override { return users_controls_; }
  [[nodiscard]] Vector state_on_mesh(int level, Vector state) const override {
    return model_->state_on_mesh(level, std::move(state));
  }
  [[nodiscard]] AnyRisk risk() const override { return risk_; }
  [[nodiscard]] const ProblemOptions* costs() const override { return &model_->options; }
  [[nodiscard]] double least_objective() const override {
    const ProblemOptions& options = model_->options;
    const bool may_earn = options.extra_cost || options.price.given() ||
                          !options.minimize.empty() || !options.maximize.empty();
    return may_earn ? -unlimited : std::max(model_->least_loss(), options.least_loss);
  }
  [[nodiscard]] bool has_random_input() const override {
    const std::lock_guard turn(mutex_);
    if (!has_random_input_) has_random_input_ = model_->has_random_input();
    return *has_random_input_;
  }
  [[nodiscard]] double population(Purpose purpose) const override {
    return model_->population(purpose);
  }
  [[nodiscard]] bool shows_state() const override { return model_->abilities.shows_state; }
  [[nodiscard]] bool preconditions() const override { return model_->abilities.preconditions; }
  [[nodiscard]] double solves(const Batch& batch) const override { return model_->solves(batch); }
  [[nodiscard]] std::optional<int> finest_level() const override { return model_->finest_level(); }
  [[nodiscard]] std::vector<Index> candidates(int level) const override {
    return model_->candidates(level);
  }
  [[nodiscard]] Team team() const override { return world(); }
  [[nodiscard]] int threads() const override { return options_.threads; }
  void guard(Callback<> work) override { faults_.guard(work); }

  [[nodiscard]] bool may_coarsen() const override {
    constexpr double most_nodes = 1 << 24;  // Each rank holds the transfers whole.
    return model_->abilities.coarsens && model_->nodes(0) <= most_nodes;
  }

  [[nodiscard]] std::shared_ptr<Engine> with_coarser_levels(int most) override {
    const std::lock_guard turn(mutex_);
    workers_.release();
    if (levels_.empty())
      faults_.guard([&] { on_threads([&] { levels_ = StackedModel::levels_of(model_); }); });
    const Index count = std::min<Index>(most + 1, std::ssize(levels_));
    if (count == 1) return nullptr;
    const auto stacked = std::make_shared<const StackedModel>(
        StackedModel::Levels(levels_.end() - count, levels_.end()));
    if (options_.ranks_per_sample > 1 && !stacked->abilities.decomposable) return nullptr;
    const auto deeper = std::make_shared<ParallelEngine>(stacked, options_, risk_);
    deeper->users_controls_ = controls_;
    deeper->has_random_input_ = has_random_input_;
    return deeper;
  }

  /// Those of a rank that has worked on the level.
  [[nodiscard]] std::vector<std::string> warnings(int level) const override {
    std::vector<std::string> all = model_->warnings(level);
    const double most = world().max(static_cast<double>(all.size()));
    const auto teller = static_cast<int>(
        world().max(static_cast<double>(all.size()) == most ? world().rank() : -1));
    all.resize(static_cast<std::size_t>(most));
    for (std::string& warning : all) warning = world().from_root(warning, teller);
    return all;
  }

  [[nodiscard]] std::optional<LevelFacts> facts(int level) const override {
    const std::lock_guard turn(mutex_);
    const std::vector<SampleShape> shapes = plan_.shapes(level);
    // Whole lanes are worth planning for, unless they would put a large level out of reach.
    constexpr double large = 1 << 16;
    const bool goes_alone = model_->is_faster_alone(level, 1) && model_->nodes(level) >= large &&
                            (base() == 0 || level > base());
    return LevelFacts{model_->work(level), goes_alone ? 1 : shapes.back().lanes,
                      plan_.least_bytes(shapes), plan_.limit(), plan_.workspace(level, {})};
  }

  void make_room(int level) override {
    const std::lock_guard turn(mutex_);
    workers_.shrink_to(plan_.limit() - plan_.lasting(fitting_shapes(level)));
  }

  void reserve(int vectors, double bytes) override {
    const std::lock_guard turn(mutex_);
    plan_.reserve(vectors, bytes);
  }

  void release() override {
    const std::lock_guard turn(mutex_);
    workers_.release();
  }

  void precondition(int level, double damping, In g, Out out) override {
    if (!preconditions()) return dense::copy(out, g);
    const std::lock_guard turn(mutex_);
    if (!plan_.preconditions) {
      // Only now does its workspace count, unless it is refused.
      plan_.preconditions = true;
      try {
        make_room(level);
      } catch (const MemoryExceeded&) {
        plan_.preconditions = false;
        throw;
      }
    }
    on_threads([&] { model_->precondition(level, controls_.team(), damping, g, out); });
  }

  Estimate estimate(const Iterate& x, const Batch& batch) override {
    check(x, batch);
    const std::lock_guard turn(mutex_);
    Estimate result;
    faults_.guard([&] { on_threads([&] { result = run(x, batch); }); });
    return result;
  }

 private:
  [[nodiscard]] const Team& world() const { return options_.team; }

  /// Runs `work` on this thread, with this estimator's threads to help.
  void on_threads(Callback<> work) {
    // Another thread could take over inside `execute` only if the arena were full, and it is
    // private.
    arena_.execute([&] {
      const ThreadShare share(options_.threads);
      work();
    });
  }

  [[nodiscard]] MemoryPlan::Setting memory_setting() const {
    // For code that is yet to be paged in, stacks, small allocations and message buffers.
    const double slack = 6e6 + 5e5 * options_.threads + (world().size() > 1 ? 4e6 : 0);
    give_back_freed_memory();
    return {.limit = options_.memory,
            .baseline = world().max(resident_memory() + slack),
            .ranks = world().size(),
            .forced_ranks = options_.ranks_per_sample,
            .spread = controls_.team().size() > 1,
            .quasi = options_.quasi.dimensions > 0};
  }

  void check(const Iterate& x, const Batch& batch) const {
    require(!batch.counts.empty() && batch.coarsest >= 0 && batch.coarsest <= x.level &&
                (batch.finest() <= x.level ||
                 (batch.quantity != Quantity::gradient && batch.quantity != Quantity::state)) &&
                std::max(x.level, batch.finest()) <= max_level,
            "estimate: the batch's levels {} to {} must lie between 0 and the control's level {}",
            batch.coarsest, batch.finest(), x.level);
    require(x.control.size() == controls_.part(x.level).size(),
            "estimate: the control has {} entries, where level {} has {}", x.control.size(),
            x.level, controls_.part(x.level).size());
    for (const std::size_t size : {batch.blends.size(), batch.points_used.size()}) {
      require(size == 0 || size == batch.counts.size(),
              "estimate: a batch of {} levels has blends or used points for {}",
              batch.counts.size(), size);
    }
    const bool may_skip = batch.counts.size() > 1 && batch.quantity != Quantity::gradient;
    for (const Index count : std::span(batch.counts).subspan(may_skip && batch.counts[0] == 0)) {
      require(count >= 1 && count <= max_batch,
              "estimate: a level's samples must number between 1 and {}, got {}", max_batch, count);
    }
    require(batch.weights.empty() ||
                (batch.counts.size() == 1 && std::ssize(batch.weights) == batch.counts[0]),
            "estimate: weights need a batch of one level, and one for each sample");
    const std::vector<Index>& figures = batch.figures;
    require(
        figures.empty() !=
                (batch.tabulates() || (batch.pull && batch.quantity == Quantity::gradient)) &&
            std::is_sorted(figures.begin(), figures.end()) &&
            (figures.empty() || (figures[0] >= 0 && figures.back() <= model_->entries_for(batch))),
        "estimate: tables and pulls, and only they, need figures from 0 to {}, in order",
        model_->output_entries());
    require(batch.quantity != Quantity::slopes ||
                (are_parameters(controls_) && !controls_.can_spread()),
            "estimate: slopes need a control that is the same on all levels");
    require(batch.quantity != Quantity::state ||
                (model_->abilities.shows_state && batch.counts.size() == 1),
            "estimate: the state needs a solver that shows it, and a batch of one level");
  }

  [[nodiscard]] std::vector<SampleShape> fitting_shapes(int finest) const {
    std::vector<SampleShape> shapes = plan_.shapes(finest);
    require<MemoryExceeded>(
        plan_.least_bytes(shapes) <= plan_.limit(),
        "level {} ({:.0f} nodes) needs {:.0f} MB of memory on each rank, but {:.0f} MB can be had",
        finest - base(), model_->nodes(finest), plan_.least_bytes(shapes) / 1e6,
        plan_.limit() / 1e6);
    return shapes;
  }

  /// A few samples go one by one where that is faster, and its tables fit.
  void leave_idle_lanes(const Batch& batch, std::vector<SampleShape>& shapes) const {
    for (int level = batch.coarsest; level <= batch.finest(); ++level) {
      if (!model_->is_faster_alone(level, batch.counts[level - batch.coarsest])) continue;
      const int lanes = std::exchange(shapes[level].lanes, 1);
      if (plan_.least_bytes(shapes) > plan_.limit()) shapes[level].lanes = lanes;
    }
  }

  Teams& teams(int size) {
    return teams_.get({size}, [&] { return Teams(world(), size, model_->controls, controls_); });
  }

  /// Decides who does what, and updates `shapes` to match.
  std::vector<Assignment> assign(const Iterate& x, const Batch& batch,
                                 std::vector<SampleShape>& shapes) {
    const bool quasi =
        options_.quasi.dimensions > 0 && !batch.independent && batch.points_used.empty();
    const auto cut_of = [&](int level) {
      return TaskShape(batch.counts[level - batch.coarsest], shapes[level].lanes, quasi);
    };
    const int first = batch.coarsest + (batch.counts[0] == 0 ? 1 : 0);
    std::vector<LevelDemand> demands;
    for (int level = first; level <= batch.finest(); ++level) {
      const SampleShape shape = shapes[level];
      const TaskShape cut = cut_of(level);
      // Splitting for speed changes the last bits, and needs room for more tables.
      const bool free_to_split = batch.timed && model_->abilities.decomposable &&
                                 shape.lanes == 1 && options_.ranks_per_sample == 0 &&
                                 2 * plan_.least_bytes(shapes) < plan_.limit();
      demands.push_back({cut.tasks(),
                         static_cast<double>(cut.size) * model_->sample_nodes(batch, level),
                         shape.ranks, free_to_split ? model_->max_ranks(level) : 1});
    }
    const std::vector<LevelLayout> layouts = lay_out(demands, world().size());
    std::vector<Assignment> assignments;
    for (std::size_t i = 0; i < layouts.size(); ++i) {
      const int level = first + static_cast<int>(i);
      shapes[level].ranks = layouts[i].team_size;
      const Teams& split = teams(layouts[i].team_size);
      assignments.push_back({LevelJob{*model_, batch, x, risk_, options_.quasi, level,
                                      cut_of(level), split.team(), split.controls()},
                             split.idle() ? Range{} : layouts[i].tasks[split.number()],
                             demands[i].task_cost});
      LevelJob& job = assignments.back().job;
      job.losses.resize(std::clamp<Index>(batch.keep_losses, 0, job.shape.samples));
      if (batch.tabulates()) make_tables(job);
    }
    return assignments;
  }

  void make_tables(LevelJob& job) const {
    const Index values = job.shape.samples * std::ssize(job.batch.figures);
    const Index slopes = job.batch.quantity == Quantity::slopes ? values * controls_.size(0) : 0;
    job.fine_figures = {job.shape.samples, std::vector<double>(values),
                        std::vector<double>(slopes)};
    if (job.paired()) job.coarse_figures = job.fine_figures;
    if (const Index inputs = job.batch.inputs(); inputs > 0)
      job.inputs = {job.shape.samples, std::vector<double>(job.shape.samples * inputs)};
  }

  /// Points each job to the control on its levels, as its team needs it. `store` owns the copies.
  void hand_out(const Iterate& x, std::span<Assignment> assignments,
                std::span<const SampleShape> shapes, Catalog<Vector>& store) {
    std::array<const Vector*, max_level + 1> held{};
    held[x.level] = &x.control;
    for (int level = x.level; level > assignments.front().job.batch.coarsest; --level) {
      Vector& coarse = store[{level - 1, 0}] = controls_.zero(level - 1);
      controls_.coarsen(level, *held[level], coarse);
      held[level - 1] = &coarse;
    }
    // The loss of the same control on finer meshes shows a mesh's bias.
    for (int level = x.level + 1; level <= assignments.back().job.level; ++level)
      held[level] = &(store[{level, 0}] = controls_.transfer(*held[level - 1], level - 1, level));
    const auto for_team = [&](int level, int size) -> const Vector* {
      if (teams(size).same_layout()) return held[level];
      return &store.get({level, size}, [&] { return teams(size).hand_out(level, *held[level]); });
    };
    for (Assignment& assignment : assignments) {
      LevelJob& job = assignment.job;
      job.fine_control = for_team(job.level, shapes[job.level].ranks);
      if (job.paired()) job.coarse_control = for_team(job.level - 1, shapes[job.level].ranks);
    }
  }

  void prepare(const LevelJob& job, int team_size) {
    for (int level = job.level - (job.paired() ? 1 : 0); level <= job.level; ++level) {
      if (!plan_.has_tables(level, team_size) && !teams(team_size).idle())
        model_->prepare(level, job.team);
      plan_.note_tables(level, {job.shape.lanes, team_size});
    }
  }

  Estimate run(const Iterate& x, const Batch& batch) {
    const Clock::time_point start = Clock::now();
    std::vector<SampleShape> shapes = fitting_shapes(std::max(x.level, batch.finest()));
    leave_idle_lanes(batch, shapes);
    std::vector<Assignment> assignments = assign(x, batch, shapes);
    const double allowance = plan_.limit() - plan_.lasting(shapes);
    // Building tables needs more for a while, and takes it from the new level's workspace.
    const int finest = batch.finest();
    const bool builds = !plan_.has_tables(finest, shapes[finest].ranks);
    workers_.shrink_to(allowance - (builds ? plan_.pair(finest, shapes[finest]) : 0));
    Catalog<Vector> controls;
    hand_out(x, assignments, shapes, controls);

    std::array<double, 2> abandoned_and_setup{};
    std::exception_ptr failure;
    try {
      const Clock::time_point begin = Clock::now();
      for (const Assignment& a : assignments) prepare(a.job, shapes[a.job.level].ranks);
      const double tables = seconds_since(begin);
      const bool complete = workers_.run(assignments, allowance, start);
      abandoned_and_setup = {complete ? 0.0 : 1.0, tables + workers_.take_setup_seconds()};
    } catch (const std::bad_alloc&) {
      failure = std::make_exception_ptr(
          MemoryRanOut(fmt::format("memory ran out with samples on level {} ({:.0f} nodes)",
                                   finest - base(), model_->nodes(finest))));
    } catch (...) {
      failure = std::current_exception();
    }
    // Only a team mate can be left waiting for a rank that has failed.
    const bool in_teams =
        std::any_of(shapes.begin(), shapes.end(), [](SampleShape s) { return s.ranks > 1; });
    faults_.agree(failure, in_teams ? Faults::default_patience : 0);
    world().max(abandoned_and_setup);
    if (abandoned_and_setup[0] > 0) return {.abandoned = true};

    controls.clear();
    Estimate result = add_up(x, batch, assignments, shapes);
    result.levels.front().scarcity = scarcity_of(batch);
    result.setup_seconds = abandoned_and_setup[1];
    return result;
  }

  /// An evaluation takes the members in order, so that they are short only once they repeat.
  [[nodiscard]] double scarcity_of(const Batch& batch) const {
    const double members = population(batch.purpose);
    if (batch.purpose == Purpose::evaluation)
      return std::max(1 / members - 1 / static_cast<double>(batch.counts.front()), 0.0);
    if (batch.purpose != Purpose::judging || population(Purpose::evaluation) == 1) return 0;
    // Their own variance is too small by one part in as many, and that of Student's t is wider.
    return members > most_members_without_error ? 1 / (members - 3) : unknown;
  }

  Estimate add_up(const Iterate& x, const Batch& batch, std::span<Assignment> assignments,
                  std::span<const SampleShape> shapes) {
    std::vector<Tally> tallies(assignments.size());
    for (std::size_t i = 0; i < tallies.size(); ++i) tallies[i] = assignments[i].tally;
    Tally::combine(world(), tallies);
    Telescope sum(*model_, controls_, world(), batch);
    for (std::size_t i = 0; i < tallies.size(); ++i) {
      LevelJob& job = assignments[i].job;
      sum.add_level(job, tallies[i], workers_.merge_sums(job), teams(shapes[job.level].ranks));
    }
    return sum.finish(x);
  }

  std::shared_ptr<const Model> model_;
  StackedModel::Levels levels_;  ///< Once they have been asked for.
  EstimatorOptions options_;
  AnyRisk risk_;
  AnyControls controls_, users_controls_ = controls_;
  Faults faults_;
  MemoryPlan plan_;
  Catalog<Teams> teams_;
  WorkerPool workers_;
  std::optional<tbb::global_control> oversubscription_;
  tbb::task_arena arena_;
  mutable std::optional<bool> has_random_input_;
  mutable std::recursive_mutex mutex_;
};

}  // namespace mlsgd::detail
