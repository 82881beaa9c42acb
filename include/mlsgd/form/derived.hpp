#pragma once

#include <mlsgd/form/sample.hpp>
#include <mlsgd/form/solver.hpp>

namespace mlsgd::detail::forms {

class DerivedForm final : public Derived {
 public:
  explicit DerivedForm(Definition stated)
      : definition(std::move(stated)), plan(definition.statement, definition.controls.components) {}

  Definition definition;
  Plan plan;

  [[nodiscard]] const Level<simd::Floats>& in_lanes(int level) const {
    return in_lanes_.get(level,
                         [&] { return Level<simd::Floats>(plan, *definition.geometry, level); });
  }
  [[nodiscard]] const Level<double>& in_double(int level) const {
    return in_double_.get(level, [&] { return Level<double>(plan, *definition.geometry, level); });
  }
  [[nodiscard]] const WellShapes* wells(int level) const {
    if (!definition.controls.well_loads) return nullptr;
    return &wells_.get(level, [&] {
      return WellShapes(definition.controls, *definition.geometry, level, plan.statement.dimension);
    });
  }

  [[nodiscard]] std::vector<Output> outputs() const override {
    std::vector<Output> all;
    for (std::size_t k = 1; k < plan.figures.size(); ++k) all.push_back(plan.figures[k].output);
    return all;
  }

  [[nodiscard]] Footprint footprint(int level, int lanes) const override {
    const int dimension = plan.statement.dimension;
    const auto nodes = static_cast<double>(definition.geometry->nodes(level));
    const auto cells = static_cast<double>(definition.geometry->cells(level));
    const double edges = (1 << dimension) - 1, coarser = 1 / edges;
    const double real = lanes > 1 ? sizeof(float) : sizeof(double);
    double numbers =
        2 * plan.fields + 4 * definition.controls.components + plan.statement.own_components;
    double shared = 4 * (dimension + 1) * cells;
    for (const Group& group : plan.groups) {
      const auto size = static_cast<double>(group.components.size());
      const double matrix = (group.symmetric ? 1 : 2) * edges + 1;
      numbers += size * size *
                     (matrix * (1 + coarser) + 1 + coarser + (group.symmetric ? 0 : matrix + 1)) +
                 size * ((group.symmetric ? 8 : 11) + 3 * coarser + (group.linear ? 0 : 3));
      shared += 2 * dimension * (dimension + 1) * cells + (1 + coarser) * (40 * edges + 20) * nodes;
    }
    for (const Kernel& kernel : plan.kernels) {
      if (plan.places[kernel.place].kind == Place::Kind::cells)
        shared += real * static_cast<double>(kernel.columns.size()) * cells;
    }
    return {.each = real * lanes * numbers * nodes, .shared = shared};
  }

  void prepare(int level) const override {
    [[maybe_unused]] const WellShapes* const built = wells(level);
  }

  [[nodiscard]] std::unique_ptr<Solving> make(int level, int lanes) const override;

 private:
  mutable LazyLevels<Level<simd::Floats>> in_lanes_;
  mutable LazyLevels<Level<double>> in_double_;
  mutable LazyLevels<WellShapes> wells_;
};

}  // namespace mlsgd::detail::forms
