#include <mlsgd/io/checkpoint.hpp>

#include "optimizer/toys.hpp"

namespace {

/// A file name that all ranks share. The first removes the file afterwards.
struct ScratchFile {
  std::filesystem::path path = std::filesystem::temp_directory_path() /
                               fmt::format("mlsgd-checkpoint-{}", world().from_root(getpid()));
  ~ScratchFile() {
    std::error_code ignored;
    if (world().rank() == 0) std::filesystem::remove(path, ignored);
  }
};

/// Runs `method` to its end, interrupting it every few steps and going on from the file.
template <class Method>
ml::Result in_instalments(ml::RunOptions options, const Method& method) {
  const ScratchFile file;
  std::atomic<bool> interrupt = false;
  options.interrupt = &interrupt;
  options.checkpoints = ml::checkpoint_file(file.path, {.resume = true});
  for (int instalment = 0;; ++instalment) {
    interrupt = false;
    ml::Result result = method(options, [&](const ml::Report& report) {
      interrupt = report.record.step == 1 + 3 * instalment * instalment;
    });
    if (result.stop != ml::Stop::signal) {
      CHECK(instalment > 1);
      return result;
    }
  }
}

template <class Rule, class Direction>
void check_resumes(const Rule& rule, const Direction& direction) {
  ml::AnyEstimator estimator = springs({}, {.threads = 1, .team = world()}, {.upper = 2.5});
  const ml::Optimizer optimizer(estimator, ml::Budgeted({.first = {16}}), rule, direction,
                                {.average_from = 0.1, .back_off = true});
  const ml::RunOptions options{.budget = {.work = 5e4, .steps = 15}, .seed = 4, .refinements = 2};
  const ml::Result whole = optimizer.run(options);
  CHECK(whole.control.level > 0);
  CHECK(same_bits(whole, in_instalments(options, [&](const auto& run, const auto& observer) {
                    return optimizer.run(run, observer);
                  })));
}

}  // namespace

TEST_CASE("every part keeps its state across a checkpoint", "[mpi]") {
  check_resumes(ml::InverseCurvature(), ml::HeavyBall());
  check_resumes(ml::Backtracking(), ml::Lbfgs(3));
  check_resumes(ml::PaperStep(ml::ConstantStep(0.1)), ml::Adam());
  check_resumes(ml::PaperStep(ml::AdaptiveStep(0.3)), ml::Steepest());
}

TEST_CASE("a risk measure's threshold survives a checkpoint", "[mpi]") {
  ml::AnyEstimator estimator = springs({}, {.threads = 1, .team = world()}, {}, ml::CVaR(0.9));
  const ml::RunOptions options{.budget = {.work = 4e4}, .refinements = 1};
  const auto method = [&](const auto& run, const auto& observer) {
    return ml::minimize(estimator, run, observer);
  };
  CHECK(same_bits(ml::minimize(estimator, options), in_instalments(options, method)));
}

TEST_CASE("a run that is interrupted within a batch ends where the unbroken run ends") {
  struct Interrupting {
    ml::AnyEstimator inner;
    std::atomic<bool> flag = false;
    Index last_step = -1;

    [[nodiscard]] const ml::AnyControls& controls() const { return inner.controls(); }
    [[nodiscard]] ml::LevelFacts facts(int level) const { return inner.facts(level); }
    ml::Estimate estimate(const ml::Iterate& x, const ml::Batch& batch) {
      if (batch.purpose == ml::Purpose::descent)
        flag = std::exchange(last_step, batch.step) < batch.step;
      return inner.estimate(x, batch);
    }
  } estimator{springs()};
  const ScratchFile file;
  ml::RunOptions options{.budget = {.work = 2e4}, .refinements = 3};
  const ml::Result whole = ml::minimize(estimator, options);
  estimator.last_step = -1;
  options.interrupt = &estimator.flag;
  options.checkpoints = ml::checkpoint_file(file.path, {.resume = true});
  ml::Result resumed{.stop = ml::Stop::signal};
  for (Index runs = 0; resumed.stop == ml::Stop::signal && runs <= whole.steps; ++runs) {
    estimator.flag = false;
    resumed = ml::minimize(estimator, options);
  }
  CHECK(same_bits(whole, resumed));
}

TEST_CASE("a finished run goes on with a larger budget") {
  const ScratchFile file;
  ml::AnyEstimator estimator = springs();
  const auto run = [&](double work) {
    return ml::minimize(estimator,
                        {.budget = {.work = work},
                         .refinements = 2,
                         .checkpoints = ml::checkpoint_file(file.path, {.resume = true})});
  };
  const ml::Result first = run(5e4);
  CHECK(same_bits(first, run(5e4)));
  const ml::Result more = run(5e5);
  CHECK(more.work == Approx(5e5).epsilon(0.02));
  CHECK(more.history[first.steps - 1].objective == first.history.back().objective);
  CHECK(more.errors.samples < first.errors.samples / 2);
}

TEST_CASE("a checkpoint is refused by a problem that differs only away from the zero control") {
  const ScratchFile file;
  const auto run = [&](ml::AnyEstimator estimator) {
    return ml::minimize(
        estimator,
        {.budget = {.steps = 2}, .checkpoints = ml::checkpoint_file(file.path, {.resume = true})});
  };
  const auto stiffer = [](double y, ml::In z, ml::Vector& g) {
    const double loss = noisy_bowl(y, z, g);
    g += z;
    return loss + z.squaredNorm() / 2;
  };
  run(estimator_of(ml::Euclidean(2), noisy_bowl));
  CHECK_THROWS_WITH(run(estimator_of(ml::Euclidean(2), stiffer)), mentions("another problem"));
  CHECK_THROWS_WITH(run(estimator_of(ml::Euclidean(2, {.upper = 50}), noisy_bowl)),
                    mentions("another problem"));
  std::filesystem::remove(file.path);
  run(springs({}, {.threads = 1}, {}, ml::CVaR(0.9)));
  CHECK_THROWS_WITH(run(springs({}, {.threads = 1}, {}, ml::CVaR(0.5))),
                    mentions("another problem"));
  CHECK_THROWS_WITH(run(springs()), mentions("another problem"));
}

TEST_CASE("a damaged or foreign checkpoint is refused and left alone") {
  const ScratchFile file;
  const auto run = [&](const Springs& model, std::uint64_t seed, const char* identity,
                       const ml::PaperStep& step) {
    ml::AnyEstimator estimator = springs(model);
    const auto checkpoints = ml::checkpoint_file(file.path, {.resume = true, .identity = identity});
    return ml::bmlsgd(estimator, {.budget = {.steps = 2}, .seed = seed, .checkpoints = checkpoints},
                      {.step = step});
  };
  const ml::ConstantStep constant(0.3);
  run({}, 1, "mine", constant);
  const std::string saved = ml::detail::read_file(file.path, 1 << 20);
  CHECK_THROWS_WITH(run({.sigma = 0.5}, 1, "mine", constant), mentions("another problem"));
  CHECK_THROWS_WITH(run({}, 2, "mine", constant), mentions("seed"));
  CHECK_THROWS_WITH(run({}, 1, "yours", constant), mentions("another problem"));
  CHECK_THROWS_WITH(run({}, 1, "mine", ml::AdaptiveStep(1)), mentions("another method"));
  CHECK(ml::detail::read_file(file.path, 1 << 20) == saved);
  for (std::size_t at = 0; at < saved.size(); at += 197) {
    std::string flipped = saved;
    flipped[at] ^= 4;
    for (const std::string& damaged : {flipped, saved.substr(0, at)}) {
      std::ofstream(file.path, std::ios::binary) << damaged;
      REQUIRE_THROWS_AS(run({}, 1, "mine", constant), ml::InvalidInput);
      REQUIRE(ml::detail::read_file(file.path, 1 << 20) == damaged);
    }
  }
}

TEST_CASE("a run outlasts a disk that is full for a while", "[mpi]") {
  const ScratchFile file;
  // A folder in the way of the new file fails even for root.
  const std::filesystem::path obstacle = file.path.string() + ".partial";
  ml::AnyEstimator estimator = springs({}, {.threads = 1, .team = world()});
  ml::RunOptions options{.budget = {.steps = 8}, .refinements = 1};
  const ml::Result undisturbed = ml::mlsgd(estimator, options, {{8, 2}, ml::ConstantStep(0.3)});
  options.checkpoints = ml::checkpoint_file(file.path, {.interval = 0});
  const ml::Result result =
      ml::mlsgd(estimator, options, {{8, 2}, ml::ConstantStep(0.3)}, [&](const ml::Report& report) {
        if (world().rank() > 0) return;
        if (report.record.step == 2) std::filesystem::create_directory(obstacle);
        if (report.record.step == 5) std::filesystem::remove(obstacle);
      });
  CHECK(result.control.values == undisturbed.control.values);
  CHECK(result.warnings.size() == undisturbed.warnings.size() + 1);
  CHECK(std::any_of(result.warnings.begin(), result.warnings.end(), [](const std::string& warning) {
    return warning.starts_with("3 checkpoint(s) failed");
  }));
}

TEST_CASE("a sample without memory is no failed sample", "[mpi]") {
  struct Greedy : Springs {
    Greedy operator()(int /*level*/) const { return *this; }
    double solve(double y, ml::In z) {
      if (y > 2) throw std::bad_alloc();
      return Springs::solve(y, z);
    }
  };
  ml::Multilevel estimator(
      ml::Problem(ml::Euclidean(Springs::size), ml::standard_normal(), Greedy{}),
      {.threads = 1, .team = world()});
  CHECK_THROWS_AS(estimator.estimate({0, ml::Vector::Zero(Springs::size)}, {.counts = {1000}}),
                  ml::MemoryRanOut);
}
