#include <filesystem>
#include <fstream>
#include <mlsgd/parallel/layout.hpp>
#include <mlsgd/parallel/vector_sum.hpp>
#include <random>

#include "optimizer/toys.hpp"

TEST_CASE("the telescoping sum estimates the finest level") {
  const ml::Iterate x{3, ml::Vector::Constant(4, 1.5)};
  const ml::Estimate estimate = springs().estimate(x, {.seed = 1, .counts = {4000, 500, 100, 20}});
  const Springs exact{.level = 3};
  CHECK(std::abs(estimate.objective - exact.objective(x.control)) <
        4 * std::sqrt(estimate.objective_error()));
  CHECK((estimate.gradient - exact.mean_gradient(x.control)).norm() <
        4 * std::sqrt(estimate.sampling_error()));
  CHECK(estimate.work == 2 * (4000 * 4 + 500 * 12 + 100 * 24 + 20 * 48));
}

TEST_CASE("the sampling error is the mean squared error") {
  const ml::AnyEstimator estimator = springs();
  const ml::Iterate x{1, ml::Vector::Constant(4, 0.3)};
  constexpr int runs = 400;
  double claimed = 0;
  double found = 0;
  for (Index step = 0; step < runs; ++step) {
    const ml::Estimate estimate = estimator.estimate(x, {.step = step, .counts = {24, 6}});
    claimed += estimate.sampling_error();
    found += (estimate.gradient - Springs{.level = 1}.mean_gradient(x.control)).squaredNorm();
  }
  CHECK(found / claimed == Approx(1).margin(4 * std::sqrt(2.0 / runs)));
}

TEST_CASE("without randomness every variance is zero", "[mpi]") {
  const ml::Estimate estimate =
      springs({.sigma = 0}, {.team = world()})
          .estimate({1, ml::Vector::Constant(4, 0.7)}, {.counts = {7, 2}});
  CHECK(estimate.sampling_error() == 0);
  CHECK(estimate.objective_error() == 0);
}

TEST_CASE("samples that recur are set up once, and others anew") {
  static std::atomic<int> set_ups;
  struct Pull {
    double y = 0, force = 0;

    double solve(double input, ml::In z) {
      ++set_ups;
      y = input;
      return solve_again(z);
    }
    double solve_again(ml::In z) {
      if (z[0] > 100) throw ml::SolveFailed("too far");
      force = z[0] - y;
      return force * force / 2;
    }
    void gradient(ml::Out g) const { g[0] = force; }
  };
  static_assert(ml::SolvesAgain<Pull>);
  const ml::Multilevel estimator(
      ml::Problem(ml::Euclidean(1), ml::standard_normal(), [](int) { return Pull(); }, {}));
  const auto new_set_ups = [&](double z, ml::Batch batch) {
    const ml::Iterate x{1, ml::Vector::Constant(1, z)};
    const double expected = estimator.estimate(x, batch).objective;
    batch.recurs = true;
    set_ups = 0;
    CHECK(estimator.estimate(x, batch).objective == expected);
    return set_ups.load();
  };
  CHECK(new_set_ups(1, {.counts = {5}}) == 5);
  CHECK(new_set_ups(2, {.counts = {5}}) == 0);
  CHECK(new_set_ups(3, {.counts = {7}}) == 2);
  for (const ml::Batch& other :
       std::vector<ml::Batch>{{.seed = 1, .counts = {7}},
                              {.step = 1, .counts = {7}},
                              {.purpose = ml::Purpose::probing, .counts = {7}},
                              {.counts = {7}, .coarsest = 1},
                              {.counts = {7}, .first = 1}}) {
    CHECK(new_set_ups(4, other) == 7);
    CHECK(new_set_ups(4, {.counts = {7}}) == 7);
  }
  CHECK_THROWS_AS(
      estimator.estimate({0, ml::Vector::Constant(1, 200)}, {.counts = {1}, .recurs = true}),
      ml::SampleFailed);
  CHECK(new_set_ups(5, {.counts = {1}}) == 1);
}

TEST_CASE("a vector sum keeps its bits in any order") {
  std::mt19937_64 bits(3);
  std::vector<ml::Vector> terms;
  for (int i = 0; i < 60; ++i) {
    const int exponent = static_cast<int>(bits() % 90) - 45;
    terms.emplace_back(ml::Vector::NullaryExpr(
        11, [&] { return std::ldexp(static_cast<double>(bits()) - 9e18, exponent); }));
  }
  const auto total = [&] {
    std::shuffle(terms.begin(), terms.end(), bits);
    std::array<ml::detail::VectorSum, 2> halves;
    for (auto& half : halves) half.reset(11);
    for (const ml::Vector& term : terms)
      halves[bits() % 2].add(term, term.lpNorm<Eigen::Infinity>());
    halves[0].add(halves[1]);
    return halves[0].total({}, {{0, 11}}, 1);
  };
  const ml::Vector first = total();
  const ml::Vector plain = std::accumulate(terms.begin(), terms.end(), ml::Vector::Zero(11).eval());
  CHECK((first - plain).norm() < 1e-9 * plain.norm());
  for (int i = 0; i < 20; ++i) CHECK(total() == first);
}

TEST_CASE("a layout gives each task to one team, and splits only where samples are few") {
  std::mt19937_64 bits(4);
  for (int trial = 0; trial < 300; ++trial) {
    const int ranks = 1 + static_cast<int>(bits() % 50);
    std::vector<ml::detail::LevelDemand> demands(4);
    for (int level = 0; level < 4; ++level) {
      demands[level] = {1 + static_cast<Index>(bits() % (2000 >> 3 * level)), std::exp2(2 * level),
                        1, 1 << level};
    }
    const auto layouts = ml::detail::lay_out(demands, ranks);
    for (int level = 0; level < 4; ++level) {
      REQUIRE(std::ssize(layouts[level].tasks) == ranks / layouts[level].team_size);
      REQUIRE(layouts[level].team_size <= demands[level].most_ranks);
      Index next = 0;
      for (const ml::Range part : layouts[level].tasks)
        REQUIRE(part.begin == std::exchange(next, part.end));
      REQUIRE(next == demands[level].tasks);
    }
  }
  const std::vector<ml::detail::LevelDemand> demands = {{600, 1, 1, 64}, {2, 1000, 1, 64}};
  CHECK(ml::detail::lay_out(demands, 6)[0].team_size == 1);
  CHECK(ml::detail::lay_out(demands, 6)[1].team_size == 3);
}

TEST_CASE("a failed sample ends every rank, and can be replayed", "[mpi]") {
  const ml::AnyEstimator estimator = springs({.fails_above = 2.7}, {.threads = 2, .team = world()});
  const ml::Iterate x{0, ml::Vector::Zero(4)};
  try {
    (void)estimator.estimate(x, {.seed = 11, .step = 5, .counts = {3000}});
    FAIL_CHECK("no sample failed");
  } catch (const ml::SampleFailed& failure) {
    CHECK(ml::Noise(failure.stream(), failure.sample()).normal(0) > 2.7);
    CHECK_THAT(failure.what(),
               mentions("level 0") && mentions("seed 11") && mentions("the spring broke"));
  }
  CHECK(estimator.estimate(x, {.counts = {5}}).objective == 2);
}

TEST_CASE("a loss that is not finite is never averaged in") {
  CHECK_THROWS_AS(springs({.sigma = 1e3}).estimate({0, ml::Vector::Ones(4)}, {.counts = {9}}),
                  ml::SampleFailed);
}

TEST_CASE("bad options are refused with their cause") {
  CHECK_THROWS_WITH(springs({}, {.threads = -1}), mentions("threads"));
  CHECK_THROWS_WITH(springs({}, {.ranks_per_sample = 2}), mentions("ranks_per_sample"));
  CHECK_THROWS_AS(springs().estimate({0, ml::Vector::Zero(3)}, {.counts = {1}}), ml::InvalidInput);
  CHECK_THROWS_AS(springs({}, {.memory = 1e3}).estimate({0, ml::Vector::Zero(4)}, {.counts = {1}}),
                  ml::MemoryExceeded);
  ml::AnyEstimator estimator = springs();
  CHECK_THROWS_WITH(ml::minimize(estimator, {.budget = {.seconds = -1}}), mentions("time"));
  CHECK_THROWS_WITH(ml::bsgd(estimator, {.budget = {.work = 10}}), mentions("one step"));
  CHECK_THROWS_WITH(ml::mlsgd(estimator, {.refinements = 2}, {.batch = {4, 2}}),
                    mentions("3 counts"));
  CHECK_THROWS_AS(ml::ConstantStep(0), ml::InvalidInput);
}

TEST_CASE("control groups limit memory and cores at any depth") {
  const auto root =
      std::filesystem::temp_directory_path() / fmt::format("mlsgd-cgroup-{}", getpid());
  const auto put = [&](const std::string& name, const char* text) {
    std::filesystem::create_directories((root / name).parent_path());
    std::ofstream(root / name) << text;
  };
  CHECK(ml::detail::ControlGroups(root).free_bytes() == ml::unlimited);
  put("proc/self/cgroup", "0::/job/step\n");
  put("sys/fs/cgroup/job/step/memory.max", "max\n");
  put("sys/fs/cgroup/job/step/cpu.max", "max 100000\n");
  put("sys/fs/cgroup/job/memory.max", "9000\n");
  put("sys/fs/cgroup/job/memory.stat", "anon 1000\nfile 7000\n");
  put("sys/fs/cgroup/job/cpu.max", "250000 100000\n");
  CHECK(ml::detail::ControlGroups(root).free_bytes() == 8000);
  CHECK(ml::detail::ControlGroups(root).cores() == 2.5);
  put("sys/fs/cgroup/job/step/memory.high", "6000\n");
  put("sys/fs/cgroup/job/step/memory.stat", "inactive_anon 5\nanon 1000\nfile 700\nshmem 300\n");
  CHECK(ml::detail::ControlGroups(root).free_bytes() == 4700);
  put("proc/self/cgroup", "5:cpuset:/other\n3:cpuacct,cpu:/job:1\n");
  put("sys/fs/cgroup/cpuacct,cpu/job:1/cpu.cfs_quota_us", "150\n");
  put("sys/fs/cgroup/cpuacct,cpu/job:1/cpu.cfs_period_us", "100\n");
  CHECK(ml::detail::ControlGroups(root).cores() == 1.5);
  put("proc/self/cgroup", "4:memory:/old\n3:cpu,cpuacct:/old\n");
  put("sys/fs/cgroup/memory/old/memory.limit_in_bytes", "500\n");
  put("sys/fs/cgroup/cpu/old/cpu.cfs_quota_us", "300\n");
  put("sys/fs/cgroup/cpu/old/cpu.cfs_period_us", "100\n");
  CHECK(ml::detail::ControlGroups(root).free_bytes() == 500);
  CHECK(ml::detail::ControlGroups(root).cores() == 3);
  std::filesystem::remove_all(root);
}
