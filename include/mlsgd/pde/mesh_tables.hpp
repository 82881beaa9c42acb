#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/fem/mesh_matrices.hpp>
#include <mlsgd/fem/mesh_wells.hpp>
#include <mlsgd/linalg/graph_solver.hpp>
#include <mlsgd/linalg/graph_stage.hpp>
#include <mlsgd/mesh/mesh.hpp>
#include <mlsgd/parallel/slabs.hpp>
#include <mlsgd/pde/equation/equation.hpp>

namespace mlsgd::detail::unstructured {

/// A Misfit in float.
class NarrowMisfit {
 public:
  NarrowMisfit(const EdgeGraph& graph, const Misfit& exact)
      : mass_(graph, exact.mass),
        near_(graph.nodes()),
        rest_(graph.nodes()),
        offset_(exact.offset),
        at_rest_(exact.offset) {
    for (Id i = 0; i < graph.nodes(); ++i)
      unit_ =
          std::max({unit_, std::abs(exact.near[i]), std::abs(exact.correction[i]) / mass_.unit});
    for (Id i = 0; i < graph.nodes() && unit_ > 0; ++i) {
      near_[i] = static_cast<float>(exact.near[i] / unit_);
      rest_[i] = static_cast<float>(exact.correction[i] / unit_ / mass_.unit);
    }
    const std::vector<float> zero(near_.size());
    std::vector<float> error = zero, slope = zero;
    if (unit_ > 0)
      at_rest_ = evaluate(zero.data(), {unit_}, {unit_}, error.data(), slope.data(), Slabs())[0];
  }

  /// The largest size of the target.
  [[nodiscard]] double target_unit() const { return unit_; }
  /// The loss of a state that is the datum.
  [[nodiscard]] double at_rest() const { return at_rest_; }
  [[nodiscard]] double mass_unit() const { return mass_.unit; }

  /// Returns the loss of u = `state_unit` x. Its derivative in u is `mass_unit() error_unit slope`.
  template <LaneValue V>
  PerLane<V> evaluate(const V* x, const PerLane<V>& state_unit, const PerLane<V>& error_unit,
                      V* error, V* slope, const Slabs& slabs) const {
    const V state_share =
        from_lanes<V>([&](int lane) { return state_unit[lane] / error_unit[lane]; });
    const V target_share = from_lanes<V>([&](int lane) { return unit_ / error_unit[lane]; });
    const Id nodes = mass_.graph->nodes();
    Slabs::on_threads({0, nodes}, [=, near = near_.data()](Range part) {
      for (Index i = part.begin; i < part.end; ++i)
        error[i] = state_share * x[i] - target_share * near[i];
    });
    slabs.on_own(nodes, [&](Range part) { mass_.multiply(error, slope, part); });
    PerLane<V> losses = slabs.sum(nodes, [=, rests = rest_.data()](Range part) {
      NodeSum<V> sum;
      for (Index i = part.begin; i < part.end; ++i) {
        const V rest = target_share * rests[i];
        slope[i] += rest;
        sum.add(i, error[i] * (slope[i] + rest));
      }
      return sum.total();
    });
    slabs.complete(slope, nodes);
    for (int lane = 0; lane < lanes_of<V>; ++lane)
      losses[lane] = std::max(
          mass_.unit * error_unit[lane] * (error_unit[lane] * losses[lane]) / 2 + offset_, 0.0);
    return losses;
  }

 private:
  MassMatrix mass_;
  std::vector<float> near_;
  std::vector<float> rest_;
  double unit_ = 0;
  double offset_;
  double at_rest_;
};

/// The equation's terms on one level of a Mesh, in float and in the layout of its kernels, as far
/// as they do not depend on the dimension.
struct DiffusionTables {
  enum class Control : std::uint8_t { source, value, wells };

  int level = 0;
  int fields = 1;
  GraphStage::Shared stage;
  Prolongation from_below;
  StiffnessFacts facts;
  double stiffness_unit = 1;  ///< Times exp(`log_unit`).
  double log_unit = 0;
  double total_shift = 0;
  bool has_uneven_shift = false;
  bool is_grounded = false;  ///< Whether the datum is prescribed somewhere, and no other value.
  std::vector<std::vector<float>> shifts;  ///< On each stage, as shares of their total.

  std::vector<FixedNode> fixed;
  Vector load;  ///< Of all but the control.
  std::optional<NarrowMisfit> misfit;

  Control control = Control::source;
  Index control_size = 0;
  MassMatrix control_mass;
  std::vector<float> inverse_weights;  ///< Of the inner product, in `control_mass.unit`.
  WellLoads wells;

  /// Otherwise the weights cancel so far that float loses what is left, and no cycle converges.
  [[nodiscard]] bool suits_float() const {
    constexpr double most_obtuseness = 100;
    return facts.obtuseness <= most_obtuseness;
  }
};

template <int Dim>
struct MeshTables : DiffusionTables {
  static constexpr double many_stretched = 0.02;  ///< As a share of the cells.

  Stiffness<Dim> stiffness;

  /// `below()` gives the stage of the level below.
  template <std::invocable Below>
  MeshTables(const Equation<Dim>& equation, const MeshLevel<Dim>& mesh, int number,
             const Below& below)
      : stiffness(mesh, equation.medium.fields) {
    const Patch<Dim> patch{.domain = equation.domain.get(), .level = number, .graph = &mesh.graph};
    level = number;
    fields = equation.medium.fields;
    log_unit = equation.log_unit;
    has_uneven_shift = equation.has_uneven_shift();
    is_grounded = equation.boundary.has(Condition::value) && !equation.is_lifted();
    stiffness_unit = (Dim == 2 ? 1 : std::cbrt(patch.domain->measure)) *
                     *std::max_element(equation.anisotropy.begin(), equation.anisotropy.end());
    facts = equation.stiffness(patch, [&](const Element<Dim>& cell, const CellStiffness& found) {
      stiffness.set(cell.number, found.weights, stiffness_unit, found.field);
    });
    fixed = equation.fixed_nodes(patch);
    FreeNodes free(mesh.graph.nodes(), 1);
    for (const FixedNode& node : fixed) free[node.node] = 0;
    // Halving all edges leaves errors that a point smoother misses on long cells. Aggregates
    // follow the strong edges alone.
    stage = level > 0 && facts.stretched < many_stretched
                ? std::make_shared<GraphStage>(mesh.graph, free, mesh.parents, below)
                : std::make_shared<GraphStage>(mesh.graph, free, stiffness.plain());
    from_below = {mesh.parents.data()};
    add_loads(equation, patch);
    add_control(equation, patch, mesh);
    misfit.emplace(mesh.graph, equation.misfit(patch));
  }

 private:
  void add_loads(const Equation<Dim>& equation, const Patch<Dim>& patch) {
    Loads loads = equation.loads(patch);
    loads.load.resize(patch.own.size());
    loads.shift.resize(patch.own.size());
    load = dense::copy_of({loads.load.data(), patch.own.size()});
    const std::vector<Id> part = Traversal(*patch.graph).part;
    std::vector<bool> held(part.size());
    for (Index i = 0; i < patch.own.size(); ++i) {
      if (stage->free[i] == 0 || loads.shift[i] > 0) held[part[i]] = true;
      total_shift += loads.shift[i];
    }
    for (const Id root : part) {
      if (held[root]) continue;
      equation.refuse_as_singular(
          part.back() == 0 ? "the mesh"
                           : "the part of the mesh that holds " +
                                 patch.domain->describe(patch.domain->point(level, root)));
    }
    for (double& shift : loads.shift) shift = shift > 0 ? shift / total_shift : 0;
    shifts = stage->all_shifts({loads.shift.begin(), loads.shift.end()});
  }

  void add_control(const Equation<Dim>& equation, const Patch<Dim>& patch,
                   const MeshLevel<Dim>& mesh) {
    if (const auto* at = std::get_if<AtWells<Dim>>(&equation.action)) {
      control = Control::wells;
      control_size = std::ssize(at->centres);
      wells = WellLoads(mesh, *at);
      return;
    }
    constexpr float least = 1e-30F;
    if (equation.controls(Condition::value)) control = Control::value;
    control_size = mesh.graph.nodes();
    control_mass = MassMatrix(mesh.graph, equation.control_mass(patch));
    inverse_weights.resize(control_size);
    control_mass.multiply(std::vector<float>(control_size, 1).data(), inverse_weights.data(),
                          {0, control_size});
    for (float& weight : inverse_weights) weight = weight > least ? 1 / weight : 0;
  }
};

}  // namespace mlsgd::detail::unstructured
