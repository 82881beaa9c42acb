#pragma once

#include <mlsgd/linalg/graph_solver.hpp>
#include <mlsgd/linalg/piece_passes.hpp>
#include <mlsgd/linalg/swept_passes.hpp>
#include <mlsgd/simd/extremes.hpp>

// GraphSolver as a LaplacianSolver.
namespace mlsgd::detail::unstructured {

/// For samples in lanes.
class GraphLanes final : public LaplacianSolver<simd::Floats> {
  using Floats = simd::Floats;

 public:
  GraphLanes(std::shared_ptr<const GraphStage> stage, bool shifted, int max_iterations)
      : LaplacianSolver(*stage->graph, shifted),
        stage_(std::move(stage)),
        solver_(std::make_unique<SweptPasses<Floats>>(*stage_, shifted), max_iterations) {}

  [[nodiscard]] Floats* weights() override { return solver_.weights(); }
  [[nodiscard]] Floats* shifts() override { return solver_.shifts(); }
  void set_up() override { solver_.set_up(); }
  [[nodiscard]] Floats* load() override { return solver_.load(); }
  [[nodiscard]] int iterations(int lane) const override { return solver_.iterations(lane); }
  [[nodiscard]] Accuracy accuracy() const override {
    return stage_->direct ? Accuracy::factorised : Accuracy::iterated;
  }

  /// Data far from 1 are scaled by a power of 2, so that their squares are floats.
  simd::Ints solve(Floats* x, Start start, const detail::PerLane& tolerances) override {
    constexpr float usual = 0x1p24F, widest = 1e28F;
    const Index nodes = stage_->graph->nodes();
    const auto largest_of = [&](const Floats* values) {
      const Extremes ends(reinterpret_cast<const float*>(values), nodes, simd::width);
      return from_lanes<Floats>([&](int lane) { return ends.magnitude(lane); });
    };
    const Floats size =
        blocks::larger(largest_of(load()), start == Start::given ? largest_of(x) : Floats{});
    const auto beyond = [&](float bound) { return size > bound || (size > 0 && size < 1 / bound); };
    const simd::Ints wanted = from_lanes<Floats>([&](int lane) { return tolerances[lane]; }) < 1;
    const simd::Ints hopeless = wanted && beyond(widest),
                     far = wanted && !hopeless && beyond(usual);
    const Floats unit = from_lanes<Floats>(
        [&](int lane) { return far[lane] != 0 ? std::exp2(std::logb(size[lane])) : 1; });
    const auto scale = [&](Floats* values, Floats factor) {
      for (Index i = 0, end = simd::any(far) ? nodes : 0; i < end; ++i) values[i] *= factor;
    };
    scale(load(), 1 / unit);
    if (start == Start::given) scale(x, 1 / unit);
    solver_.solve(x, start, tolerances);
    scale(x, unit);
    return hopeless ||
           (wanted && from_lanes<Floats>([&](int lane) { return solver_.gave_up(lane); }) > 0);
  }

 private:
  std::shared_ptr<const GraphStage> stage_;
  GraphSolver<Floats> solver_;
};

/// For one sample in double, with the iterations in float. With pieces it runs on all threads and
/// ranks. Below float's reach it solves again for the residual (iterative refinement).
class GraphAlone final : public LaplacianSolver<double> {
 public:
  /// It refers to the pieces, which may be null.
  GraphAlone(std::shared_ptr<const GraphStage> stage, bool shifted, int max_iterations,
             const PieceStage* pieces, const Team& team)
      : LaplacianSolver(*stage->graph, shifted),
        stage_(std::move(stage)),
        nodes_(stage_->graph->nodes()),
        solver_(pieces != nullptr ? std::unique_ptr<GraphPasses<float>>(
                                        std::make_unique<PiecePasses>(*pieces, shifted, team))
                                  : std::make_unique<SweptPasses<float>>(*stage_, shifted),
                max_iterations),
        weights_(stage_->graph->edges()),
        shifts_(shifted ? nodes_ : 0),
        load_(nodes_),
        narrow_x_(nodes_) {}

  [[nodiscard]] double* weights() override { return weights_.data(); }
  [[nodiscard]] double* shifts() override { return shifts_.data(); }
  [[nodiscard]] double* load() override { return load_.data(); }
  [[nodiscard]] int iterations(int /*lane*/) const override { return iterations_; }
  [[nodiscard]] Accuracy accuracy() const override {
    return stage_->direct ? Accuracy::factorised : Accuracy::iterated;
  }

  void set_up() override {
    narrow(weights_.data(), 1, solver_.weights(), weights_.size());
    narrow(shifts_.data(), 1, solver_.shifts(), shifts_.size());
    solver_.set_up();
  }

  bool solve(double* x, Start start, const detail::PerLane& tolerances) override {
    constexpr double floats_reach = 1e-7, in_a_round = 1e-4;
    iterations_ = 0;
    // A cycle ends well below its tolerance, but a factor's first answer may only just meet it.
    constexpr double near_rounding = 1e-5, margin = 8;
    double left = tolerances[0] / (stage_->direct && tolerances[0] < near_rounding ? margin : 1);
    for (bool first = true;; first = false, left /= in_a_round) {
      const bool is_last = left >= (first ? floats_reach : in_a_round);
      if (!first) find_rest(x);
      if (!correct(first ? load() : rest_.data(), x,
                   first && (is_last || start == Start::given) ? start : Start::zero, !first,
                   is_last ? left : in_a_round))
        return true;
      if (is_last) return false;
    }
  }

 private:
  static void narrow(const double* from, double factor, float* to, Index count) {
    Slabs::on_threads({0, count}, [=](Range part) {
      for (Index i = part.begin; i < part.end; ++i) to[i] = static_cast<float>(factor * from[i]);
    });
  }

  void find_rest(const double* x) {
    rest_.resize(nodes_);
    multiply(x, rest_.data());
    for (Index i = 0; i < nodes_; ++i) rest_[i] = stage_->free[i] != 0 ? load_[i] - rest_[i] : 0;
  }

  /// Solves A x = b in float, or `adds` that solution to x. Returns whether it could.
  bool correct(const double* b, double* x, Start start, bool adds, double tolerance) {
    const bool is_given = start == Start::given;
    const double size = std::max({Extremes(b, nodes_, 1).magnitude(),
                                  is_given ? Extremes(x, nodes_, 1).magnitude() : 0, 1e-290});
    if (!std::isfinite(size)) return false;
    narrow(b, 1 / size, solver_.load(), nodes_);
    if (is_given) narrow(x, 1 / size, narrow_x_.data(), nodes_);
    solver_.solve(narrow_x_.data(), start, {tolerance});
    iterations_ += solver_.iterations(0);
    Slabs::on_threads({0, nodes_},
                      [=, found = narrow_x_.data(), free = stage_->free.data()](Range part) {
                        for (Index i = part.begin; i < part.end; ++i) {
                          const double kept = adds || (is_given && free[i] == 0) ? x[i] : 0;
                          x[i] = kept + size * free[i] * found[i];
                        }
                      });
    return !solver_.gave_up(0);
  }

  std::shared_ptr<const GraphStage> stage_;
  Index nodes_;
  GraphSolver<float> solver_;
  Buffer<double> weights_, shifts_, load_;
  Buffer<float> narrow_x_;
  std::vector<double> rest_;
  int iterations_ = 0;
};

}  // namespace mlsgd::detail::unstructured
