// Reads .npy files as values on a level of the model's mesh.

#include <mlsgd/io/array_data.hpp>

#include "model/model.hpp"

namespace mlsgd::program {
namespace {

NpyArray read_finite(const std::filesystem::path& path, double memory) {
  NpyArray array = read_array(path, memory);
  for (Index i = 0; i < array.values.size(); ++i) {
    require(std::isfinite(array.values[i]), "{}: value {} is {}", path.string(), i,
            std::isnan(array.values[i]) ? "NaN" : "infinite");
  }
  return array;
}

Iterate read_nodal(const Model& model, const std::filesystem::path& path, double memory) {
  NpyArray array = read_finite(path, memory);
  const Shape shape = squeezed(array.shape);
  for (int level = 0; level <= max_level && model.nodes(level) <= array.values.size(); ++level) {
    if (shape == model.shape(level) || shape == Shape{model.nodes(level)}) {
      return {level, std::move(array.values)};
    }
    require(Shape(shape.rbegin(), shape.rend()) != model.shape(level),
            "{}: has the shape {}, not {}: x must be the last axis, so transpose it", path.string(),
            describe(array.shape), describe(model.shape(level)));
  }
  fail("{}: its shape {} fits no level of the mesh; they have {}, {}, {} and so on", path.string(),
       describe(array.shape), describe(model.shape(0)), describe(model.shape(1)),
       describe(model.shape(2)));
}

}  // namespace

NpyArray read_array(const std::filesystem::path& path, double memory) {
  return read_npy(path, static_cast<Index>(std::min<double>(memory / 8, max_npy_values)));
}

Iterate read_control(const Model& model, const Settings& settings,
                     const std::filesystem::path& path, double memory) {
  if (settings.control.kind != ControlKind::wells) return read_nodal(model, path, memory);
  NpyArray rates = read_finite(path, memory);
  require(rates.values.size() == std::ssize(settings.control.centres),
          "{}: has the shape {}, but there are {} wells", path.string(), describe(rates.shape),
          settings.control.centres.size());
  return {0, std::move(rates.values)};
}

}  // namespace mlsgd::program
