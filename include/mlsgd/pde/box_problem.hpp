#pragma once

#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/mesh/box.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

namespace mlsgd::detail::boxes {

/// A diffusion problem on a box, with a condition for each side.
template <int Dim>
struct BoxProblem {
  struct Side {
    BoundaryCondition<Dim> condition;
    std::string name = "boundary.default";  ///< As messages call its data.
    bool named = false;
    bool controlled = false;
  };

  [[gnu::cold]] BoxProblem(const Box<Dim>& mesh, ControlAction<Dim> control,
                           DiffusionOptions<Dim> given)
      : box(mesh), action(std::move(control)), options(std::move(given)) {
    for (const auto& entry : options.boundary) {
      if (entry.first != "default") require_part(box, entry.first, "boundary");
    }
    for (int number = 0; number < 2 * Dim; ++number) {
      sides[number] = side_named(std::string(box_sides[number]));
      fixed[number] = sides[number].condition.kind == Condition::value;
    }
  }

  [[nodiscard]] bool reactive() const { return options.reaction.constant() != 0.0; }
  [[nodiscard]] bool all_flux() const { return fixed == std::array<bool, 6>{}; }

  [[nodiscard]] bool controls(Condition kind) const {
    const auto* boundary = std::get_if<OnBoundary>(&action);
    return boundary != nullptr && boundary->acts_as == kind;
  }

  /// Whether any side of this kind has data other than the constant 0.
  [[nodiscard]] bool has_data(Condition kind) const {
    return std::any_of(sides.begin(), sides.end(), [kind](const Side& side) {
      return side.condition.kind == kind && side.condition.data.constant() != 0.0;
    });
  }

  /// Whether the solution may differ from zero on the fixed sides.
  [[nodiscard]] bool lifted() const {
    return controls(Condition::value) || has_data(Condition::value);
  }

  Box<Dim> box;
  ControlAction<Dim> action;
  DiffusionOptions<Dim> options;
  std::array<Side, std::size_t{2} * Dim> sides;
  std::array<bool, 6> fixed{};

 private:
  /// A control replaces the default on its sides, and adds to data that name them.
  [[nodiscard]] Side side_named(const std::string& name) const {
    Side side;
    const auto* boundary = std::get_if<OnBoundary>(&action);
    side.controlled =
        boundary != nullptr && std::count(boundary->parts.begin(), boundary->parts.end(), name) > 0;
    side.named = options.boundary.contains(name);
    if (side.named) {
      side.condition = options.boundary.at(name);
      side.name = "boundary." + name;
      require(!side.controlled || side.condition.kind == boundary->acts_as,
              "{} prescribes the {}, but the control acts there as the {}", side.name,
              side.condition.kind == Condition::value ? "value" : "flux",
              side.condition.kind == Condition::value ? "flux" : "value");
    } else if (side.controlled) {
      side.condition.kind = boundary->acts_as;
    } else if (options.boundary.contains("default")) {
      side.condition = options.boundary.at("default");
    }
    return side;
  }
};

}  // namespace mlsgd::detail::boxes
