#pragma once

#include <mlsgd/fem/mass.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

namespace mlsgd::detail {

struct FixedNode {
  Index node;
  double value;
  bool controlled;  ///< Whether the control adds to the value.
};

/// Which condition holds on each piece of a domain's boundary, and what that means for a level's
/// nodes. A control replaces the default on its pieces, and adds to data that name them.
template <int Dim>
class Boundary {
 public:
  /// Where values meet, the first of these wins. Those of one rank are averaged.
  enum class Rank : std::uint8_t { control, named, rest };

  struct Part {
    std::string name;
    BoundaryCondition<Dim> condition;
    Rank rank;
    std::vector<Index> pieces{};
  };

  std::vector<Part> parts;  ///< None is empty.
  std::vector<std::string> warnings;

  Boundary(const Domain<Dim>& domain, const DiffusionOptions<Dim>& options,
           const ControlAction<Dim>& action) {
    const std::vector<Index> outer = domain.pieces("", "");
    std::vector<Claim> claims(outer.size());
    const auto claim = [&](Index piece) -> Claim& {
      claims.resize(std::max<Index>(std::ssize(claims), piece + 1));
      return claims[piece];
    };
    const OnBoundary control =
        std::holds_alternative<OnBoundary>(action) ? std::get<OnBoundary>(action) : OnBoundary{};
    require(control.acts_as != Condition::transfer,
            "control: a boundary control acts as a value or as a flux");
    for (const std::string& name : control.parts) {
      for (const Index piece : domain.pieces(name, "control")) claim(piece).controlled = true;
    }
    Part rest{"boundary.default", {}, Rank::rest};
    for (const auto& [name, given] : options.boundary) {
      const bool is_value = given.kind == Condition::value;
      const BoundaryCondition<Dim> condition{given.kind, surveyed(given.data, domain, false),
                                             surveyed(given.ambient, domain, false)};
      if (name == "default") {
        rest.condition = condition;
        continue;
      }
      require(!name.empty(), "boundary: a name is empty");
      Part plain{"boundary." + name, condition, Rank::named};
      Part steered{plain.name, condition, Rank::control};
      for (const Index piece : domain.pieces(name, "boundary")) {
        if (const std::string* other = std::exchange(claim(piece).owner, &name)) {
          fail("boundary.{} and boundary.{} both set a condition on the facet at {}", *other, name,
               domain.describe(first_of(domain, piece).centroid()));
        }
        (claims[piece].controlled ? steered : plain).pieces.push_back(piece);
      }
      require(steered.pieces.empty() || given.kind == control.acts_as,
              "{} prescribes the {}, but the control acts there as the {}", plain.name,
              is_value                        ? "value"
              : given.kind == Condition::flux ? "flux"
                                              : "transfer",
              control.acts_as == Condition::value ? "value" : "flux");
      doubt(domain, plain, std::ssize(outer));
      parts.insert(parts.end(), {std::move(steered), std::move(plain)});
    }
    Part bare{"the control", {control.acts_as}, Rank::control};
    for (Index piece = 0; piece < std::ssize(claims); ++piece) {
      if (claims[piece].owner != nullptr) continue;
      if (claims[piece].controlled || piece < std::ssize(outer))
        (claims[piece].controlled ? bare : rest).pieces.push_back(piece);
    }
    parts.insert(parts.end(), {std::move(bare), std::move(rest)});
    std::erase_if(parts, [](const Part& part) { return part.pieces.empty(); });
  }

  /// Whether a part of this kind has data other than this constant.
  [[nodiscard]] bool has(Condition kind, double other_than = NAN) const {
    return std::any_of(parts.begin(), parts.end(), [&](const Part& part) {
      return part.condition.kind == kind && part.condition.data.constant() != other_than;
    });
  }

  /// Those near the patch, in order, with `datum` taken off their values.
  [[nodiscard]] std::vector<FixedNode> fixed_nodes(const Patch<Dim>& patch, double datum) const {
    std::vector<std::array<Index, 3>> claims;  // A node, a rank and a part.
    for (Index p = 0; p < std::ssize(parts); ++p) {
      if (parts[p].condition.kind != Condition::value) continue;
      for_each_facet(patch, parts[p], [&](const Element<Dim>& facet) {
        for (int k = 0; k < facet.corners; ++k) {
          if (patch.near.contains(facet.nodes[k]))
            claims.push_back({facet.nodes[k], static_cast<Index>(parts[p].rank), p});
        }
      });
    }
    std::sort(claims.begin(), claims.end());
    claims.erase(std::unique(claims.begin(), claims.end()), claims.end());
    std::vector<FixedNode> fixed;
    for (auto claim = claims.begin(); claim != claims.end();) {
      const auto [node, rank, first] = *claim;
      double sum = 0, count = 0;
      for (; claim != claims.end() && (*claim)[0] == node; ++claim) {
        if ((*claim)[1] != rank) continue;
        const Part& part = parts[(*claim)[2]];
        sum += part.condition.data.finite_at(patch.domain->point(patch.level, node), part.name) -
               datum;
        ++count;
      }
      fixed.push_back({node, sum / count, parts[first].rank == Rank::control});
    }
    return fixed;
  }

  /// Adds the inflow to `load`, and the lumped transfer coefficient to `shift`.
  void add_inflow(const Patch<Dim>& patch, double datum, std::vector<double>& load,
                  std::vector<double>& shift) const {
    for (const Part& part : parts) {
      const BoundaryCondition<Dim>& condition = part.condition;
      if (condition.kind == Condition::value || condition.data.constant() == 0.0) continue;
      const bool is_flux = condition.kind == Condition::flux;
      Quadrature<Dim> quadrature(patch);
      quadrature.resolve(condition.data);
      if (!is_flux) quadrature.resolve(condition.ambient);
      const std::string name = is_flux ? part.name : part.name + ".transfer",
                        ambient = part.name + ".ambient";
      for_each_facet(patch, part, [&](const Element<Dim>& facet) {
        PerCorner inflow{}, pull{};
        quadrature.over(facet, [&](const QuadraturePoint<Dim>& point) {
          if (is_flux)
            return add_hats(inflow, point.measure * condition.data.finite_at(point.x, name),
                            point.hats);
          const double h = condition.data.not_negative_at(point.x, name);
          if (h == 0) return;
          add_hats(pull, point.measure * h, point.hats);
          add_hats(inflow,
                   point.measure * h * (condition.ambient.finite_at(point.x, ambient) - datum),
                   point.hats);
        });
        add_to_nodes(patch, facet, inflow, load);
        if (!is_flux) add_to_nodes(patch, facet, pull, shift);
      });
    }
  }

  void for_each_control_facet(const Patch<Dim>& patch, Callback<const Element<Dim>&> visit) const {
    for (const Part& part : parts) {
      if (part.rank == Rank::control) for_each_facet(patch, part, visit);
    }
  }

  /// Those that touch the nodes near the patch.
  static void for_each_facet(const Patch<Dim>& patch, const Part& part,
                             Callback<const Element<Dim>&> visit) {
    const auto is_near = [&](Index node) { return patch.near.contains(node); };
    for (const Index piece : part.pieces) {
      patch.domain->for_each_facet(patch.level, piece, [&](const Element<Dim>& facet) {
        if (std::any_of(facet.nodes.begin(), facet.nodes.begin() + facet.corners, is_near))
          visit(facet);
      });
    }
  }

 private:
  struct Claim {
    const std::string* owner = nullptr;
    bool controlled = false;
  };

  static Element<Dim> first_of(const Domain<Dim>& domain, Index piece) {
    Element<Dim> found;
    domain.for_each_facet(0, piece, [&](const Element<Dim>& facet) { found = facet; });
    return found;
  }

  /// Warns of conditions that do not do what they seem to. The outer pieces come first.
  void doubt(const Domain<Dim>& domain, const Part& part, Index outer) {
    const auto inner = std::find_if(part.pieces.begin(), part.pieces.end(),
                                    [&](Index piece) { return piece >= outer; });
    if (inner == part.pieces.end()) return;
    const Element<Dim> facet = first_of(domain, *inner);
    const std::string place = domain.describe(facet.centroid());
    if (part.condition.kind != Condition::flux && facet.corners < Dim) {
      warnings.push_back(fmt::format(
          "{} holds the state at a single point, {}. That acts like a hole as large as a cell, so "
          "its effect fades as the mesh is refined. Cut a hole of the true size, or give a flux.",
          part.name, place));
    } else if (part.condition.kind == Condition::flux && part.condition.data.constant() == 0.0) {
      warnings.push_back(fmt::format(
          "{} lies inside the mesh, as at {}. A flux there is a source, so a flux of 0 has no "
          "effect and is no wall. For a wall, cut a slit or give a thin material of low "
          "conductivity.",
          part.name, place));
    }
  }
};

}  // namespace mlsgd::detail
