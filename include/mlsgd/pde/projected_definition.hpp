#pragma once

#include <mlsgd/linalg/coarse_space.hpp>
#include <mlsgd/pde/definition.hpp>
#include <mlsgd/pde/terms/output_projection.hpp>

namespace mlsgd::detail::diffusion {

/// Another definition's level 0, projected on a coarse space. It has no other level.
class ProjectedDefinition final : public Definition {
 public:
  /// Nothing where no coarse space serves all samples.
  [[gnu::cold]] static std::optional<Coarser<std::shared_ptr<const Definition>>> below(
      const Definition& fine) {
    if (fine.changes_shape) return {};
    const LevelTables& tables = *fine.tables(0);
    const std::vector<Point<3>> places = fine.places();
    std::optional<Coarsening> found = unstructured::CoarseSpace::of(
        *tables.shape.graph, tables.stiffness.plain<double>(*tables.shape.graph), tables.shape.free,
        places);
    if (!found) return {};
    const std::vector<Id> owners = TableProjection::cell_owners(tables.stiffness, found->owners);
    if (fine.field_on_cells) {
      found->owners.resize(owners.size() / tables.simplices_in_a_cell);
      for (std::size_t c = 0; c < owners.size(); ++c)
        found->owners[c / tables.simplices_in_a_cell] = owners[c];
    }
    const auto made = std::make_shared<const ProjectedDefinition>(
        fine, std::make_shared<const Coarsening>(*found), owners, places);
    return {{std::move(*found), made}};
  }

  ProjectedDefinition(const Definition& fine, const std::shared_ptr<const Coarsening>& coarsening,
                      std::span<const Id> cell_owners, std::span<const Point<3>> fine_places)
      : Definition(static_cast<const Properties&>(fine)), outline_(fine.outline(0)) {
    on_box = field_on_cells = false;
    for (const Id node : coarsening->kept) places_.push_back(fine_places[node]);
    tables_ =
        TableProjection(*fine.tables(0), coarsening).tables(cell_owners, dimension, has_wells);
    outputs_ = OutputProjection(*fine.tables(0), tables_, coarsening, has_wells)
                   .tables(*fine.outputs(0), usual());
    const auto nodes = static_cast<double>(tables_.nodes);
    sizes_ = {.nodes = nodes,
              .cells = static_cast<double>(tables_.stiffness.cells()),
              .edges = static_cast<double>(tables_.shape.graph->edges())};
    sizes_.evaluated = fine.sizes(0).evaluated / (fine.sizes(0).nodes + fine.sizes(0).edges) *
                       (nodes + sizes_.edges);
    outline_.nodes = tables_.nodes, outline_.inputs = tables_.inputs;
    outline_.controls = std::ssize(tables_.metric);
  }

  [[nodiscard]] stepping::Outline outline(int /*level*/) const override { return outline_; }
  [[nodiscard]] Index inputs(int /*level*/) const override { return outline_.inputs; }
  [[nodiscard]] Sizes sizes(int /*level*/) const override { return sizes_; }
  [[nodiscard]] Partition partition(int /*level*/, int ranks) const override {
    return even_partition(outline_.nodes, ranks);
  }
  [[nodiscard]] std::vector<std::string> warnings(int /*level*/) const override { return {}; }
  [[nodiscard]] std::vector<Point<3>> places() const override { return places_; }

 private:
  // Each is asked for once.
  [[nodiscard]] LevelTables tabulate(int /*level*/,
                                     std::span<const double> /*own*/) const override {
    return std::move(tables_);
  }
  [[nodiscard]] OutputTables tabulate_outputs(int /*level*/,
                                              std::span<const double> /*own*/) const override {
    return std::move(outputs_);
  }

  stepping::Outline outline_;
  Sizes sizes_;
  std::vector<Point<3>> places_;
  mutable LevelTables tables_;
  mutable OutputTables outputs_;
};

}  // namespace mlsgd::detail::diffusion
