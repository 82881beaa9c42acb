#pragma once

#include <mlsgd/fem/mesh_quadrature.hpp>
#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/linalg/graph_cholesky.hpp>
#include <mlsgd/mesh/mesh.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

namespace mlsgd::detail::unstructured {

struct FixedNode {
  Id node;
  double value;
  bool controlled;  ///< Whether the control adds to the value.
};

/// Which condition holds on each facet of a mesh, and what that means for a level's nodes. A
/// control replaces the default on its facets, and adds to data that name them.
template <int Dim>
class MeshBoundary {
 public:
  MeshBoundary(Mesh<Dim> mesh, const DiffusionOptions<Dim>& options,
               const ControlAction<Dim>& action)
      : mesh_(std::move(mesh)) {
    const MeshLevel<Dim>& coarsest = mesh_.tables(0);
    const auto* control = std::get_if<OnBoundary>(&action);
    std::vector<bool> controlled(coarsest.facets.size());
    for (std::size_t k = 0; control != nullptr && k < control->parts.size(); ++k) {
      for (const Id facet : mesh_.part(control->parts[k])) controlled[facet] = true;
    }
    std::vector<const std::string*> owners(coarsest.facets.size());
    BoundaryCondition<Dim> otherwise;
    for (const auto& [name, condition] : options.boundary) {
      if (name == "default") {
        otherwise = condition;
        continue;
      }
      require_part(mesh_, name, "boundary");
      Part plain{"boundary." + name, condition, Rank::named, {}};
      Part steered{plain.name, condition, Rank::control, {}};
      for (const Id facet : mesh_.part(name)) {
        if (const std::string* other = std::exchange(owners[facet], &name)) {
          fail("boundary.{} and boundary.{} both set a condition on the facet at {}", *other, name,
               Function<Dim>::describe(coarsest.centroid(coarsest.facets[facet])));
        }
        (controlled[facet] ? steered : plain).facets.push_back(facet);
      }
      if (!steered.facets.empty() && condition.kind != control->acts_as) {
        const bool is_value = condition.kind == Condition::value;
        fail("{} prescribes the {}, but the control acts there as the {}", plain.name,
             is_value ? "value" : "flux", is_value ? "flux" : "value");
      }
      parts_.insert(parts_.begin(), std::move(steered));
      parts_.push_back(std::move(plain));
    }
    Part bare{"the control",
              {control != nullptr ? control->acts_as : Condition::flux, 0.0},
              Rank::control,
              {}};
    Part rest{"boundary.default", otherwise, Rank::rest, {}};
    for (Id facet = 0; facet < std::ssize(owners); ++facet) {
      if (owners[facet] == nullptr && controlled[facet]) bare.facets.push_back(facet);
    }
    for (const Id facet : mesh_.part("")) {
      if (owners[facet] == nullptr && !controlled[facet]) rest.facets.push_back(facet);
    }
    parts_.insert(parts_.begin(), std::move(bare));
    parts_.push_back(std::move(rest));
  }

  [[nodiscard]] FreeNodes free_nodes(int level) const {
    FreeNodes free(mesh_.nodes(level), 1);
    for (const Part& part : parts_) {
      if (part.condition.kind != Condition::value) continue;
      for_each_facet(level, part, [&](const Corners<Dim>& facet) {
        for (const Id node : facet) free[node] = 0;
      });
    }
    return free;
  }

  /// Where parts meet, the control's win over named ones, and these over the default. The values of
  /// parts of one rank are averaged.
  [[nodiscard]] std::vector<FixedNode> fixed_nodes(int level) const {
    std::map<Id, std::vector<const Part*>> claims;
    for (const Part& part : parts_) {
      if (part.condition.kind != Condition::value) continue;
      for_each_facet(level, part, [&](const Corners<Dim>& facet) {
        for (const Id node : facet) {
          auto& parts = claims[node];
          if (parts.empty() || (parts.back() != &part && parts.back()->rank == part.rank)) {
            parts.push_back(&part);
          }
        }
      });
    }
    std::vector<FixedNode> fixed;
    for (const auto& [node, parts] : claims) {
      double sum = 0;
      for (const Part* part : parts)
        sum += part->condition.data.finite_at(mesh_.point(level, node), part->name);
      fixed.push_back(
          {node, sum / static_cast<double>(parts.size()), parts.front()->rank == Rank::control});
    }
    return fixed;
  }

  [[nodiscard]] Vector flux_load(int level) const {
    const MeshLevel<Dim>& mesh = mesh_.tables(level);
    Vector load = Vector::Zero(mesh.graph.nodes());
    for (const Part& part : parts_) {
      if (part.condition.kind != Condition::flux) continue;
      const auto flux = [&](const Point<Dim>& x) {
        return part.condition.data.finite_at(x, part.name);
      };
      for_each_facet(level, part, [&](const Corners<Dim>& facet) {
        Quadrature<Dim>::of(mesh, facet, flux).add_load(facet, load);
      });
    }
    return load;
  }

  /// The facets of a boundary control.
  template <std::invocable<const Corners<Dim>&> Visit>
  void for_each_control_facet(int level, const Visit& visit) const {
    for (const Part& part : parts_) {
      if (part.rank == Rank::control) for_each_facet(level, part, visit);
    }
  }

 private:
  enum class Rank : std::uint8_t { control, named, rest };

  struct Part {
    std::string name;
    BoundaryCondition<Dim> condition;
    Rank rank;
    std::vector<Id> facets;  ///< On level 0.
  };

  template <class Visit>
  void for_each_facet(int level, const Part& part, const Visit& visit) const {
    const auto& facets = mesh_.tables(level).facets;
    const Index children = Index{1} << ((Dim - 1) * level);
    for (const Index facet : part.facets) {
      for (Index k = 0; k < children; ++k) visit(facets[facet * children + k]);
    }
  }

  Mesh<Dim> mesh_;
  std::vector<Part> parts_;  ///< By rank.
};

}  // namespace mlsgd::detail::unstructured
