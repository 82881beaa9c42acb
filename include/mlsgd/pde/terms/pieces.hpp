#pragma once

#include <mlsgd/fem/survey.hpp>
#include <mlsgd/pde/terms/tabulated.hpp>

// An integral is linear in each of its data, so their terms can be integrated one by one.
namespace mlsgd::detail::diffusion {

/// One function for each material or part of the boundary, or one for all.
template <int Dim>
using Slot = std::vector<Function<Dim>>;

/// A term of a Slot, which is 0 wherever another function holds.
template <int Dim>
struct Piece {
  Slot<Dim> shapes;
  Varies varies = Varies::never;
  MomentFactor factor{};
  std::function<Slot<Dim>(const Moment&)> shapes_at{};
};

template <int Dim>
using Pieces = std::vector<Piece<Dim>>;

/// It refers to the domain.
template <int Dim>
Pieces<Dim> pieces_of(const Slot<Dim>& slot, const Domain<Dim>& domain) {
  Pieces<Dim> pieces{{slot}};
  for (std::size_t k = 0; k < slot.size(); ++k) {
    const auto& variation = slot[k].traits().variation;
    if (!variation || !pieces[0].shapes[k].traits().variation) continue;
    std::vector<bool> holds(slot.size());
    for (std::size_t other = k; other < slot.size(); ++other) {
      holds[other] = slot[other].traits().variation == variation;
      if (holds[other]) pieces[0].shapes[other] = 0.0;
    }
    const auto spread = [holds, &domain, name = slot[k].traits().name](const Function<Dim>& shape) {
      FunctionTraits<Dim> traits = shape.traits();
      traits.name = name;
      const Function<Dim> known = surveyed(shape.with(std::move(traits)), domain);
      Slot<Dim> shapes;
      for (const bool here : holds) shapes.push_back(here ? known : 0.0);
      return shapes;
    };
    for (const VaryingTerm<Dim>& term : variation->terms) {
      Piece<Dim>& piece = pieces.emplace_back(Piece<Dim>{{}, term.varies, term.factor});
      if (!term.whole) piece.shapes = spread(term.shape);
      if (term.whole)
        piece.shapes_at = [spread, whole = term.whole](const Moment& at) {
          return spread(whole(at));
        };
    }
  }
  const auto is_zero = [](const Function<Dim>& shape) { return shape.constant() == 0.0; };
  if (std::all_of(pieces[0].shapes.begin(), pieces[0].shapes.end(), is_zero))
    pieces.erase(pieces.begin());
  return pieces;
}

/// Of the product of its slots.
template <int Dim>
using Integrator = std::function<std::vector<double>(const std::vector<Slot<Dim>>&)>;

/// Adds `scale` × the integral of a product of data: a part for each choice of their pieces.
template <int Dim>
void tabulate(Tabulated& table, const std::vector<const Pieces<Dim>*>& data,
              const std::type_identity_t<Integrator<Dim>>& integrate, double scale = 1) {
  Index choices = 1;
  for (const Pieces<Dim>* pieces : data) choices *= std::ssize(*pieces);
  for (Index choice = 0; choice < choices; ++choice) {
    Tabulated::Part part;
    Pieces<Dim> chosen;
    Varies shapes_vary = Varies::never;
    for (Index rest = choice; const Pieces<Dim>* pieces : data) {
      const Piece<Dim>& piece = chosen.emplace_back((*pieces)[rest % pieces->size()]);
      rest /= std::ssize(*pieces);
      part.varies = part.varies | piece.varies;
      if (piece.factor) part.factors.push_back(piece.factor);
      if (piece.shapes_at) shapes_vary = shapes_vary | piece.varies;
    }
    const auto at = [chosen, integrate, scale](const Moment& moment) {
      std::vector<Slot<Dim>> slots;
      for (const Piece<Dim>& piece : chosen)
        slots.push_back(piece.shapes_at ? piece.shapes_at(moment) : piece.shapes);
      std::vector<double> values = integrate(slots);
      for (double& value : values) value *= scale;
      return values;
    };
    if (shapes_vary != Varies::never) {
      part.afresh = std::make_shared<Tabulated::Afresh>(at, shapes_vary == Varies::in_time);
    } else if (part.factors.empty()) {
      table.add(at({}));
      continue;
    } else {
      part.fixed = SparseValues(at({}));
      if (part.fixed.places.empty()) continue;
    }
    table.varies = table.varies | part.varies;
    table.parts.push_back(std::move(part));
  }
}

}  // namespace mlsgd::detail::diffusion
