// Reads .npy files as values on a level of the model's mesh.

#include <mlsgd/io/array_data.hpp>
#include <mlsgd/io/rate_table.hpp>

#include "input/about.hpp"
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

Shape in_one_period(const Model& model, int level) {
  return model.site.wells.empty() ? model.shape(level) : Shape{std::ssize(model.site.wells)};
}

/// The array's values for all periods, if they fit the level.
std::optional<Vector> fitted(const Model& model, int level, NpyArray& array) {
  const Index periods = model.site.time.count();
  const Shape one = in_one_period(model, level), given = squeezed(array.shape);
  const Index size = model.site.wells.empty() ? model.nodes(level) : one[0];
  const bool are_rates = !model.site.wells.empty() && periods == 1 && array.values.size() == size;
  for (const Shape& shape : {control_shape(model, level), Shape{periods, size}}) {
    if (are_rates || given == squeezed(shape)) return std::move(array.values);
  }
  if (given == squeezed(one) || given == squeezed({size}))
    return array.values.replicate(periods, 1);
  return std::nullopt;
}

Iterate read_shaped(const Model& model, const std::filesystem::path& path, double memory) {
  NpyArray array = read_finite(path, memory);
  const bool is_steady = model.site.time.is_steady();
  if (!model.site.wells.empty()) {
    std::optional<Vector> rates = fitted(model, 0, array);
    require(rates.has_value(), "{}: has the shape {}, but there are {} wells{}", path.string(),
            describe(array.shape), model.site.wells.size(),
            is_steady
                ? ""
                : ", and with the period first it must be " + describe(control_shape(model, 0)));
    return {0, std::move(rates).value()};
  }
  const Shape shape = squeezed(array.shape);
  for (int level = 0; level <= max_level && model.nodes(level) <= array.values.size(); ++level) {
    if (std::optional<Vector> values = fitted(model, level, array))
      return {level, std::move(*values)};
    require(Shape(shape.rbegin(), shape.rend()) != control_shape(model, level),
            "{}: has the shape {}, not {}: x must be the last axis, so transpose it", path.string(),
            describe(array.shape), describe(control_shape(model, level)));
  }
  fail("{}: its shape {} fits no level of the mesh; they have {}, {}, {} and so on", path.string(),
       describe(array.shape), describe(control_shape(model, 0)), describe(control_shape(model, 1)),
       describe(control_shape(model, 2)));
}

}  // namespace

NpyArray read_array(const std::filesystem::path& path, double memory) {
  return read_npy(path, static_cast<Index>(std::min<double>(memory / 8, max_npy_values)));
}

Shape control_shape(const Model& model, int level) {
  Shape shape = in_one_period(model, level);
  if (!model.site.time.is_steady()) shape.insert(shape.begin(), model.site.time.count());
  return shape;
}

Iterate read_control(const Model& model, const std::filesystem::path& path, double memory) {
  if (!model.site.wells.empty() && words::lower_case(path.extension().string()) == ".csv") {
    const std::string bytes = read_file(path, max_table_bytes);
    return {0, about(path.string(), [&] { return rates_in(Table(bytes, "rate"), model.site); })};
  }
  return read_shaped(model, path, memory);
}

}  // namespace mlsgd::program
