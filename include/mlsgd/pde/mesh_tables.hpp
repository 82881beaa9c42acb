#pragma once

#include <memory>
#include <mlsgd/controls/support.hpp>
#include <mlsgd/fem/mesh_wells.hpp>
#include <mlsgd/linalg/graph_solver.hpp>
#include <mlsgd/pde/mesh_boundary.hpp>
#include <mlsgd/pde/mesh_misfit.hpp>

namespace mlsgd::detail::unstructured {

/// What the solvers of one level share and what does not depend on the dimension. They solve for
/// u - datum, so that a head of 1000 ± 1 is as accurate as one of ± 1.
struct DiffusionTables {
  enum class Control : std::uint8_t { source, value, wells };

  int level = 0;
  GraphStage::Shared stage;
  Prolongation from_below;
  double stiffness_unit = 1;
  double total_reaction = 0;
  std::vector<std::vector<float>> shifts;  ///< The lumped reaction as a share of its total.

  double datum = 0;
  std::vector<FixedNode> fixed;
  Vector load;  ///< Of all but the control.
  std::optional<Misfit> misfit;

  Control control = Control::source;
  Index control_size = 0;
  MassMatrix<float> control_mass;
  Eigen::VectorXf inverse_weights;  ///< Of the inner product, in `control_mass.unit`.
  WellLoads wells;
};

/// The problem on a mesh, and its tables for each level.
template <int Dim>
class DiffusionModel {
 public:
  struct Level {
    Stiffness<Dim> stiffness;
    DiffusionTables tables;
  };

  DiffusionModel(const Mesh<Dim>& mesh, ControlAction<Dim> action,
                 const DiffusionOptions<Dim>& options)
      : mesh_(mesh),
        action_(std::move(action)),
        options_(options),
        boundary_(mesh, options, action_) {}

  [[nodiscard]] const Mesh<Dim>& mesh() const { return mesh_; }
  [[nodiscard]] const ControlAction<Dim>& action() const { return action_; }

  const Level& at(int level) const {
    return levels_.get(level, [&] {
      Level built{{mesh_.tables(level), mesh_.measure()}, {}};
      DiffusionTables& tables = built.tables;
      tables.level = level;
      tables.stiffness_unit = built.stiffness.unit;
      tables.stage = stage(level, built.stiffness);
      tables.from_below = {mesh_.tables(level).parents.data()};
      add_data(tables);
      add_reaction(tables);
      add_control(tables);
      tables.misfit.emplace(mesh_.tables(level), options_, tables.datum);
      return built;
    });
  }

 private:
  /// Below the mesh's own levels, aggregation takes over.
  GraphStage::Shared stage(int level, const Stiffness<Dim>& stiffness) const {
    const MeshLevel<Dim>& mesh = mesh_.tables(level);
    if (level > 0) {
      return std::make_shared<GraphStage>(mesh.graph, boundary_.free_nodes(level), mesh.parents,
                                          [&] { return at(level - 1).tables.stage; });
    }
    return std::make_shared<GraphStage>(mesh.graph, boundary_.free_nodes(0), stiffness.plain());
  }

  void add_data(DiffusionTables& tables) const {
    tables.fixed = boundary_.fixed_nodes(tables.level);
    double least = HUGE_VAL, most = -HUGE_VAL;
    for (const FixedNode& fixed : tables.fixed) {
      if (fixed.controlled) continue;
      least = std::min(least, fixed.value);
      most = std::max(most, fixed.value);
    }
    if (least <= most) tables.datum = least / 2 + most / 2;
    for (FixedNode& fixed : tables.fixed) fixed.value -= tables.datum;
    tables.load = boundary_.flux_load(tables.level);
    if (options_.source.constant() == 0.0) return;
    tables.load += load_of(mesh_.tables(tables.level), [&](const Point<Dim>& x) {
      return options_.source.finite_at(x, "the source");
    });
  }

  void add_reaction(DiffusionTables& tables) const {
    const MeshLevel<Dim>& mesh = mesh_.tables(tables.level);
    Vector lumped = Vector::Zero(mesh.graph.nodes());
    if (options_.reaction.constant() != 0.0) {
      lumped = load_of(mesh, [&](const Point<Dim>& x) {
        return not_negative(options_.reaction, x, "the reaction");
      });
    }
    require_regular(mesh, tables, lumped);
    tables.load -= tables.datum * lumped;
    tables.total_reaction = lumped.sum();
    if (tables.total_reaction > 0) lumped /= tables.total_reaction;
    tables.shifts = tables.stage->all_shifts({lumped.begin(), lumped.end()});
  }

  static void require_regular(const MeshLevel<Dim>& mesh, const DiffusionTables& tables,
                              const Vector& reaction) {
    const std::vector<Id> part = Traversal(mesh.graph).part;
    std::vector<bool> held(part.size());
    for (Id i = 0; i < mesh.graph.nodes(); ++i) {
      if (tables.stage->free[i] == 0 || reaction[i] > 0) held[part[i]] = true;
    }
    for (const Id root : part) {
      if (held[root]) continue;
      const std::string where = part.back() == 0 ? "the mesh"
                                                 : "the part of the mesh that holds " +
                                                       Function<Dim>::describe(mesh.points[root]);
      fail(
          "the problem is singular: {} has only flux conditions and, on level {}, no reaction; "
          "prescribe a value on some boundary, or a positive reaction",
          where, tables.level);
    }
  }

  void add_control(DiffusionTables& tables) const {
    const MeshLevel<Dim>& mesh = mesh_.tables(tables.level);
    if (const auto* wells = std::get_if<AtWells<Dim>>(&action_)) {
      tables.control = DiffusionTables::Control::wells;
      tables.control_size = std::ssize(wells->centres);
      tables.wells = WellLoads(mesh, *wells);
      return;
    }
    MassMatrix<double> mass(mesh.graph);
    if (const auto* inside = std::get_if<InRegion<Dim>>(&action_)) {
      for (Index c = 0; c < std::ssize(mesh.cells); ++c) {
        if (!in_control_region(mesh_, tables.level, inside->region, mesh_.simplex(tables.level, c)))
          continue;
        mass.add(mesh.cells[c], Quadrature<Dim + 1>::of_one(mesh.measure(mesh.cells[c])));
      }
    } else {
      if (std::get<OnBoundary>(action_).acts_as == Condition::value) {
        tables.control = DiffusionTables::Control::value;
      }
      boundary_.for_each_control_facet(tables.level, [&](const Corners<Dim>& facet) {
        mass.add(facet, Quadrature<Dim>::of_one(mesh.measure(facet)));
      });
    }
    tables.control_size = mesh.graph.nodes();
    tables.control_mass = mass.narrowed();
    const Eigen::ArrayXd weights = mass.row_sums() / tables.control_mass.unit;
    tables.inverse_weights = (weights > 0).select(weights.inverse(), 0.0).cast<float>();
  }

  Mesh<Dim> mesh_;
  ControlAction<Dim> action_;
  DiffusionOptions<Dim> options_;
  MeshBoundary<Dim> boundary_;
  mutable LazyLevels<Level> levels_;
};

}  // namespace mlsgd::detail::unstructured
