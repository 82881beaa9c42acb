#pragma once

#include <mlsgd/pde/varying/definition.hpp>
#include <mlsgd/pde/varying/stages.hpp>
#include <mlsgd/stepping/lanes_then_double.hpp>

namespace mlsgd::detail::varied {

class SteppedDiffusion final : public stepping::SteppedEquation {
 public:
  explicit SteppedDiffusion(Definition definition)
      : SteppedEquation("varying_diffusion", definition.time), definition_(std::move(definition)) {}

  [[nodiscard]] stepping::Outline outline(int level) const override {
    stepping::Outline found = definition_.sizes(level);
    found.weights = definition_.weights(level);
    return found;
  }

  void check_input(int level, Index given) const override {
    const Index needed = definition_.sizes(level).inputs;
    require(
        given == needed,
        "varying_diffusion: {} field(s) and {} parameter(s) are {} numbers on level {}, but the "
        "sampler gives {}",
        definition_.fields, definition_.parameters, needed, level, given);
  }

  [[nodiscard]] std::unique_ptr<stepping::Stages<simd::Floats>> in_lanes(int level) const override {
    const std::shared_ptr<const LevelTables>& tables = shared(level);
    const SolverOptions& solver = definition_.solver;
    return std::make_unique<DiffusionStages<simd::Floats>>(
        tables, time, solver.tolerance * (solver.follow_level ? leniency_of(tables->across) : 1));
  }

  [[nodiscard]] std::unique_ptr<stepping::Stages<double>> in_double(
      int level, std::span<const double> input) const override {
    constexpr double usual_in_double = 1e-7;
    return std::make_unique<DiffusionStages<double>>(
        definition_.sizes(level).changes_shape
            ? std::make_shared<const LevelTables>(
                  definition_.tables(level, sizeof(double), input.last(definition_.parameters)))
            : shared(level),
        time, std::min(definition_.solver.tolerance, usual_in_double));
  }

  [[nodiscard]] Footprint footprint(int level, int lanes) const override {
    return definition_.footprint(level, lanes);
  }

  void prepare(int level) const override { shared(level); }

  [[nodiscard]] std::unique_ptr<stepping::Solving> make(int level, int lanes) const override {
    return std::make_unique<stepping::LanesThenDouble>(*this, level, lanes);
  }

 private:
  const std::shared_ptr<const LevelTables>& shared(int level) const {
    return levels_.get(level, [&] {
      return std::make_shared<const LevelTables>(
          definition_.tables(level, sizeof(simd::Floats), {}));
    });
  }

  Definition definition_;
  mutable LazyLevels<std::shared_ptr<const LevelTables>> levels_;
};

MLSGD_ENTRY std::shared_ptr<const stepping::SteppedEquation> stepped(Definition definition) {
  return std::make_shared<const SteppedDiffusion>(std::move(definition));
}

}  // namespace mlsgd::detail::varied
