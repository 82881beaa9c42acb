// What measurements, parameters and time cost, on one thread and in one run with their peers.
// Usage: benchmark_site [measurements|dense|time|memory]

#include <mlsgd/controls/per_period.hpp>
#include <mlsgd/core/system.hpp>
#include <mlsgd/fields/site_field.hpp>
#include <mlsgd/mlsgd.hpp>
#include <mlsgd/pde/varying_diffusion.hpp>
#include <random>

#include "../paper_target.hpp"

namespace {
namespace ml = mlsgd;

const ml::Box<2> square({.cells = 16});
const ml::MaternOptions<2> prior{.variance = 1.5, .smoothness = 1, .length = 0.1};

/// The least of several calls, after one that builds the tables.
double seconds_of(const std::function<void()>& work) {
  constexpr double enough_seconds = 1.5;
  work();
  double best = HUGE_VAL, spent = 0;
  for (int turn = 0; turn < 3 || spent < enough_seconds; ++turn) {
    const ml::detail::Clock::time_point start = ml::detail::Clock::now();
    work();
    const double seconds = ml::detail::seconds_since(start);
    best = std::min(best, seconds), spent += seconds;
  }
  return best;
}

/// For each node and sample.
double nanoseconds_of(const ml::AnyEstimator& estimator, int level, ml::Quantity quantity) {
  const ml::Index samples =
      16 * std::max(ml::Index{1}, static_cast<ml::Index>(3e4 / estimator.facts(level).nodes));
  const ml::Iterate x{level, ml::Vector::Constant(estimator.controls().size(level), 1)};
  const ml::Batch batch{.counts = {samples}, .coarsest = level, .quantity = quantity};
  return 1e9 * seconds_of([&] { std::ignore = estimator.estimate(x, batch); }) /
         static_cast<double>(samples * square.nodes(level));
}

template <class... Parts>
ml::AnyEstimator alone(const Parts&... parts) {
  return ml::Multilevel(ml::Problem(parts...), {.threads = 1});
}

/// Of a field that the prior has drawn.
std::vector<ml::Measurement<2>> boreholes(int count) {
  ml::Vector truth;
  ml::matern(square, prior).make({6}).draw(ml::Noise({}, 0), truth);
  std::mt19937 random(1);
  std::vector<ml::Measurement<2>> all(count);
  for (ml::Measurement<2>& one : all) {
    const auto node = static_cast<ml::Index>(random() % truth.size());
    one = {square.point(6, node), truth[node], 0.1};
  }
  return all;
}

void measurements() {
  const ml::Distributed controls(square);
  const auto solvers = ml::lognormal_diffusion(controls, {.target = paper_target<2>});
  fmt::print("cells   plain (ns a node)   with 100   with 2000   seconds to build: 100, 2000\n");
  for (const int level : {0, 2, 4, 6}) {
    const double plain = nanoseconds_of(alone(controls, ml::matern(square, prior), solvers), level,
                                        ml::Quantity::gradient);
    std::vector<double> ratios, building;
    for (const int count : {100, 2000}) {
      const ml::SiteFieldOptions<2> site{prior, {}, boreholes(count)};
      const ml::detail::Clock::time_point start = ml::detail::Clock::now();
      const auto field = ml::site_field(square, site);
      field.prepare(level, {});
      building.push_back(ml::detail::seconds_since(start));
      ratios.push_back(
          nanoseconds_of(alone(controls, field, solvers), level, ml::Quantity::gradient) / plain);
    }
    fmt::print("{:4}²  {:18.1f}   {:7.2f}×   {:8.2f}×   {:21.2f}, {:.2f}\n", 16 << level, plain,
               ratios[0], ratios[1], building[0], building[1]);
  }
}

/// The peer multiplies 64 samples' normals at once by a triangular factor in float. Neither its
/// normals nor its factorisation are timed, and the factor's values do not matter for the time.
void dense() {
  constexpr int batch = 64;
  fmt::print("cells   ours (µs a sample)   dense factor   ratio\n");
  for (const int level : {1, 2, 3}) {
    const ml::Index nodes = square.nodes(level);
    ml::detail::SiteSampler sampler =
        ml::site_field(square, {prior, {}, boreholes(100)}).make({level});
    ml::Lanes y;
    const double ours =
        seconds_of([&] { sampler.draw_lanes(ml::LaneNoise({}, 0, ml::detail::simd::width), y); }) /
        ml::detail::simd::width;
    const Eigen::MatrixXf factor = Eigen::MatrixXf::Random(nodes, nodes),
                          normals = Eigen::MatrixXf::Random(nodes, batch);
    Eigen::MatrixXf fields(nodes, batch);
    const double peer =
        seconds_of([&] { fields.noalias() = factor.triangularView<Eigen::Lower>() * normals; }) /
        batch;
    fmt::print("{:4}²  {:19.1f}   {:12.1f}   {:5.0f}\n", 16 << level, 1e6 * ours, 1e6 * peer,
               peer / ours);
  }
}

/// A state and its loss. The four periods together are as long as the slowest wave takes to decay.
void time_steps() {
  const ml::Distributed controls(square);
  const auto field = ml::matern(square, prior);
  const ml::DiffusionOptions<2> equation{.target = paper_target<2>};
  const ml::Timeline time{std::vector(4, 0.0125), 2};
  fmt::print("cells   steps   a step (ns a node)   over a steady solve\n");
  for (const int level : {0, 2, 4}) {
    const auto cost_of = [&](const auto& space, const auto& solvers) {
      return nanoseconds_of(alone(space, field, solvers), level, ml::Quantity::loss);
    };
    const auto steps = static_cast<double>(time.count() * time.steps << level);
    const double step = cost_of(ml::PerPeriod(controls, time),
                                ml::varying_diffusion(controls, equation, {.time = time})) /
                        steps;
    fmt::print("{:4}²  {:6}   {:18.1f}   {:19.2f}\n", 16 << level, steps, step,
               step / cost_of(controls, ml::lognormal_diffusion(controls, equation)));
  }
}

/// The gradient of a full set of lanes, with a field as the control in each of 21 periods.
void memory() {
  constexpr int level = 4;
  const ml::Timeline time{std::vector(21, 0.002), 3};
  const ml::Distributed controls(square);
  const ml::AnyEstimator estimator =
      alone(ml::PerPeriod(controls, time), ml::matern(square, prior),
            ml::varying_diffusion(controls, {.target = paper_target<2>}, {.time = time}));
  const ml::Iterate x{level, ml::Vector::Constant(estimator.controls().size(level), 1)};
  const ml::detail::Clock::time_point start = ml::detail::Clock::now();
  std::ignore = estimator.estimate(x, {.counts = {ml::detail::simd::width}, .coarsest = level});
  fmt::print("{} samples of {} steps on 256², with gradients: {:.0f} s, and a peak of {:.0f} MB\n",
             ml::detail::simd::width, time.count() * time.steps << level,
             ml::detail::seconds_since(start), ml::detail::peak_memory() / 1e6);
}

}  // namespace

int main(int argc, char** argv) {
  const std::string_view wanted = argc > 1 ? argv[1] : "";
  if (wanted.empty() || wanted == "measurements") measurements();
  if (wanted.empty() || wanted == "dense") dense();
  if (wanted.empty() || wanted == "time") time_steps();
  if (wanted == "memory") memory();  // Alone, since it reads the peak of the process.
}
