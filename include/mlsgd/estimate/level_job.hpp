#pragma once

#include <tbb/spin_mutex.h>

#include <bit>
#include <mlsgd/estimate/difference.hpp>
#include <mlsgd/estimate/estimator_options.hpp>
#include <mlsgd/estimate/figures/taker.hpp>
#include <mlsgd/estimate/risk.hpp>
#include <mlsgd/estimate/tally.hpp>
#include <mlsgd/parallel/faults.hpp>
#include <mutex>

namespace mlsgd::detail {

/// Sums that several workers add to.
struct SharedSums {
  /// A thread that sleeps on a lock wakes late, often on the core of the thread that woke it.
  tbb::spin_mutex mutex;
  VectorSum values;
  VectorSum squares;  ///< Only of the state.
  VectorSum coarse;   ///< The coarse gradients, where they are blended.
};

/// What one worker brings to a level's tasks.
struct TaskContext {
  Workspace& fine;
  Workspace* coarse;
  SharedSums& sums;
  Tally& tally;
  std::vector<float>& leading_normals;
  bool holds_input = false;  ///< Whether `fine` has solved this very task last.
};

/// How a level's samples are cut into tasks. It depends on neither threads nor ranks.
struct TaskShape {
  TaskShape(Index sample_count, int lane_count, bool quasi)
      : samples(sample_count), lanes(lane_count), size(lane_count) {
    constexpr Index least_randomisations = 4;
    constexpr Index most_points = 4096;
    const auto points = static_cast<Index>(
        std::bit_floor(static_cast<std::size_t>(samples / least_randomisations)));
    randomised = quasi && points >= std::max(lanes, 2);
    if (randomised) size = std::min(points, most_points);
  }

  [[nodiscard]] Index tasks() const { return divide_up(samples, size); }
  [[nodiscard]] Range samples_of(Index task) const {
    return Range{0, samples}.overlap({task * size, (task + 1) * size});
  }

  Index samples;
  int lanes;
  Index size;
  bool randomised = false;  ///< Whether a task is one randomisation of a quasi-random sequence.
};

/// One level of one batch, as one rank's team sees it: the paper's LevelPairEstimation.
struct LevelJob {
  const Model& model;
  const Batch& batch;
  const Iterate& iterate;
  const AnyRisk& risk;
  const QuasiMonteCarlo& quasi;
  int level;
  TaskShape shape;
  Team team;
  AnyControls controls;  ///< Spread over the team.
  const Vector* fine_control = nullptr;
  const Vector* coarse_control = nullptr;
  std::vector<LossPair> losses{};
  SampleFigures fine_figures{}, coarse_figures{}, inputs{};

  [[nodiscard]] bool paired() const { return level > batch.coarsest; }
  /// Whether the coarse side belongs to the same model, and can work with the fine one.
  [[nodiscard]] bool has_partner() const { return paired() && level > model.base; }
  /// The user's levels keep their numbers. States have the mesh's noise on the levels below it.
  [[nodiscard]] Stream stream() const {
    const int own = level - model.base;
    const int below = batch.quantity == Quantity::state ? 0 : max_level - own;
    return {batch.seed, batch.step, own >= 0 ? own : below, batch.purpose};
  }
  [[nodiscard]] bool is_quasi_random() const { return shape.randomised || runs_on(); }

  void run(Index task, const TaskContext& place) {
    const Range samples = shape.samples_of(task);
    const bool grouped_gradient = shape.randomised && batch.quantity == Quantity::gradient;
    if (grouped_gradient) {
      place.fine.group_sum.resize(fine_control->size());
      std::fill_n(place.fine.group_sum.data(), fine_control->size(), 0.0);
    }
    Observation group;
    for (Index first = samples.begin; first < samples.end; first += shape.lanes) {
      const auto count = static_cast<int>(std::min<Index>(shape.lanes, samples.end - first));
      const std::array<Observation, max_lanes> seen = observe(task, first, count, place);
      for (int lane = 0; lane < count; ++lane) {
        group.objective += seen[lane].objective;
        group.weight += seen[lane].weight;
        if (!shape.randomised) record(1, seen[lane], place);
      }
    }
    if (grouped_gradient) {
      const Vector& sum = place.fine.group_sum;
      group.squared_norm = controls.dot(level, sum, sum);
      const std::lock_guard lock(place.sums.mutex);
      place.sums.values.add(sum, dense::largest_magnitude(sum));
    }
    if (shape.randomised) record(samples.size(), group, place);
  }

 private:
  struct Observation {
    double objective = 0;
    double weight = 0;
    double squared_norm = 0;
  };

  void record(Index samples, const Observation& seen, const TaskContext& place) const {
    if (team.rank() != 0) return;
    place.tally.add(static_cast<double>(samples), seen.objective, seen.weight, seen.squared_norm);
  }

  /// Solves the samples from `first` on, and adds up their vectors.
  std::array<Observation, max_lanes> observe(Index task, Index first, int count,
                                             const TaskContext& place) {
    solve(task, first, count, place);
    std::array<Observation, max_lanes> seen{};
    LaneFactors fine_weights{};
    LaneFactors coarse_weights{};
    for (int lane = 0; lane < count; ++lane) {
      const LossPair loss{place.fine.losses[lane], paired() ? place.coarse->losses[lane] : 0};
      const Penalty fine = penalty(loss.fine, first + lane);
      const Penalty coarse = paired() ? penalty(loss.coarse, first + lane) : Penalty{};
      seen[lane] = {fine.value - coarse.value, fine.slope - coarse.slope};
      // A pull has weighed the loss already.
      fine_weights[lane] = batch.pull ? 1 : fine.slope;
      coarse_weights[lane] = batch.pull ? 1 : coarse.slope;
      if (!std::isfinite(std::pow(seen[lane].objective + loss.fine + loss.coarse, 2))) {
        fail_at(first + lane, "its loss is not a finite number of usable size");
      }
      if (first + lane < std::ssize(losses) && team.rank() == 0) losses[first + lane] = loss;
    }
    if (batch.quantity == Quantity::state) add_states(first, count, place);
    if (batch.quantity != Quantity::gradient) return seen;

    const Difference difference(controls, level, place.fine, place.coarse, fine_weights,
                                coarse_weights, count);
    for (int lane = 0; lane < count; ++lane) {
      seen[lane].squared_norm = difference.squared_norms()[lane];
      if (!std::isfinite(seen[lane].squared_norm)) {
        fail_at(first + lane, "its gradient is not finite, or was not written to an `Out`");
      }
    }
    if (shape.randomised) {
      difference.add_to(place.fine.group_sum);
    } else {
      const std::lock_guard lock(place.sums.mutex);
      difference.add_to(place.sums.values);
    }
    if (paired() && batch.blended()) {
      const Difference coarse(controls, level - 1, *place.coarse, nullptr, coarse_weights, {},
                              count);
      const std::lock_guard lock(place.sums.mutex);
      coarse.add_to(place.sums.coarse);
    }
    return seen;
  }

  /// The threshold t plus ψ(Q - t), and ψ'.
  [[nodiscard]] Penalty penalty(double loss, Index sample) const {
    if (!batch.weights.empty()) return {batch.weights[sample] * loss, batch.weights[sample]};
    if (risk.is_mean() || batch.neutral || !batch.has_objective()) return {loss, 1};
    const Penalty excess = risk(loss - iterate.threshold, iterate.smoothing);
    return {iterate.threshold + excess.value, excess.slope};
  }

  /// Whether one quasi-random sequence runs on through several batches.
  [[nodiscard]] bool runs_on() const {
    return quasi.dimensions > 0 && !batch.independent && !batch.points_used.empty();
  }

  [[nodiscard]] Workspace* partner(const TaskContext& place) const {
    return has_partner() ? place.coarse : nullptr;
  }

  void draw(Index task, Index first, int count, const TaskContext& place) {
    const Index even = is_quasi_random() ? quasi.dimensions : 0;
    const Index given = batch.inputs() > 0 ? NormalMixture::size : even;
    place.leading_normals.resize(static_cast<std::size_t>(given * shape.lanes));
    for (int lane = 0; lane < shape.lanes && given > 0; ++lane) {
      const std::span normals = std::span(place.leading_normals).subspan(lane * given, given);
      const std::span points = normals.first(std::min(even, given));
      if (runs_on()) {
        const Index point = batch.points_used[level - batch.coarsest] + first + lane;
        quasi.normals({batch.seed, -1, stream().level, batch.purpose}, point / max_batch,
                      point % max_batch, points);
      } else if (even > 0) {
        quasi.normals(stream(), batch.first + task * shape.size, first % shape.size + lane, points);
      }
      if (batch.inputs() > 0) draw_from_mixture(first + lane, points, normals);
    }
    const LaneNoise noise(stream(), batch.first + first, shape.lanes, place.leading_normals);
    place.fine.draw(noise, count, partner(place));
    if (paired() && !has_partner()) place.coarse->draw(noise, count, nullptr);
  }

  /// The first coordinate of any quasi-random point picks the component, so that each gets an even
  /// share of even points.
  void draw_from_mixture(Index sample, std::span<const float> point, std::span<float> normals) {
    std::array<double, 1 + NormalMixture::size> drawn{};
    std::copy(point.begin(), point.end(), drawn.begin());
    const Stream apart{batch.seed, batch.step, -1 - stream().level, batch.purpose};
    Noise(apart, batch.first + sample)
        .normals(std::ssize(point), std::span(drawn).subspan(point.size()));
    batch.mixture.shift(drawn[0], {&drawn[1], NormalMixture::size});
    std::copy(drawn.begin() + 1, drawn.end(), normals.begin());
    if (sample >= inputs.samples || team.rank() > 0) return;
    drawn[0] = batch.mixture.likelihood_ratio({&drawn[1], NormalMixture::size});
    for (Index k = 0; k < batch.inputs(); ++k)
      inputs.values[k * inputs.samples + sample] = drawn[k];
  }

  void take_figures(Range samples, const TaskContext& place) {
    const bool of_gradient = batch.quantity == Quantity::gradient;
    for (const bool coarse : {true, false}) {
      if (coarse && !paired()) continue;
      Workspace& workspace = coarse ? *place.coarse : place.fine;
      const Vector& z = coarse ? *coarse_control : *fine_control;
      const int own = level - (coarse ? 1 : 0);
      workspace.show_candidates(batch.figures.back() > model.output_entries());
      workspace.solve(z, Quantity::loss,
                      of_gradient && !batch.pull && !coarse ? partner(place) : nullptr);
      const FigureTaker taker(model, batch, controls, workspace, own, samples, shape.lanes);
      if (batch.tabulates())
        taker.tabulate(team.rank() > 0 ? nullptr : coarse ? &coarse_figures : &fine_figures);
      LaneFactors of_loss{};
      for (int lane = 0; batch.beside_objective && lane < samples.size(); ++lane)
        of_loss[lane] = penalty(workspace.losses[lane], samples.begin + lane).slope;
      if (of_gradient)
        batch.pull ? taker.pull(coarse, of_loss) : workspace.find(batch.quantity, z.size());
    }
  }

  void solve(Index task, Index first, int count, const TaskContext& place) {
    try {
      if (!batch.figures.empty()) {
        draw(task, first, count, place);
        return take_figures({first, first + count}, place);
      }
      if (place.holds_input) return place.fine.solve_again(*fine_control, batch.quantity);
      draw(task, first, count, place);
      place.fine.show_candidates(false);
      if (paired()) place.coarse->solve(*coarse_control, batch.quantity, nullptr);
      place.fine.solve(*fine_control, batch.quantity,
                       batch.quantity == Quantity::gradient ? partner(place) : nullptr);
    } catch (const SolveFailed& error) {
      fail_at(first + error.lane(), error.what());
    } catch (const InvalidInput&) {
      throw;
    } catch (const std::bad_alloc&) {
      throw;
    } catch (const std::exception& error) {
      fail_at(first, error.what());
    }
  }

  void add_states(Index first, int count, const TaskContext& place) const {
    Workspace& workspace = place.fine;
    for (int lane = 0; lane < count; ++lane) {
      if (workspace.in_lanes) {
        workspace.vector.resize(workspace.lanes.values.size());
        for (Index i = 0; i < workspace.vector.size(); ++i)
          workspace.vector[i] = workspace.lanes(i, lane);
      }
      workspace.prolonged.resize(workspace.vector.size());
      dense::multiply(workspace.prolonged, workspace.vector, workspace.vector);
      if (!dense::all_finite(workspace.prolonged)) fail_at(first + lane, "its state is not finite");
      const double largest = dense::largest_magnitude(workspace.vector);
      const std::lock_guard lock(place.sums.mutex);
      if (place.sums.values.size() == 0) {
        place.sums.values.reset(workspace.vector.size());
        place.sums.squares.reset(workspace.vector.size());
      }
      if (place.sums.values.size() != workspace.vector.size())
        fail_at(first + lane, "its state's size differs from the others'");
      place.sums.values.add(workspace.vector, largest);
      place.sums.squares.add(workspace.prolonged, largest * largest);
    }
  }

  [[noreturn]] void fail_at(Index sample, const char* cause) const {
    constexpr std::array purposes = {"step", "judging round", "evaluation round", "probe",
                                     "step at the means"};
    throw SampleFailed(
        fmt::format("sample {} on level {} failed ({} {}, seed {}): {}", batch.first + sample,
                    level - model.base, purposes[static_cast<int>(batch.purpose)], batch.step,
                    batch.seed, cause),
        stream(), batch.first + sample);
  }
};

}  // namespace mlsgd::detail
