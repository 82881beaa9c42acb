#include <mlsgd/fields/matern.hpp>

#include "model/model_on.hpp"

namespace mlsgd::program {
namespace {

template <int Dim>
std::unique_ptr<const Model> model_on_box(const Settings& settings, double memory) {
  BoxOptions<Dim> options;
  for (int axis = 0; axis < Dim; ++axis) {
    options.lower[axis] = settings.domain.box[axis][0];
    options.upper[axis] = settings.domain.box[axis][1];
    options.cells[axis] = settings.domain.cells[axis];
  }
  return model_on(Box<Dim>(options), settings, memory);
}

}  // namespace

std::unique_ptr<const Model> make_box_model(const Settings& settings, double memory) {
  constexpr std::array by_dimension = {model_on_box<1>, model_on_box<2>, model_on_box<3>};
  return by_dimension.at(settings.domain.box.size() - 1)(settings, memory);
}

}  // namespace mlsgd::program
