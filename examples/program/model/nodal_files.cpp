// Reads .npy files as values on a level of the model's mesh.

#include <mlsgd/io/array_data.hpp>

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

/// A table with the columns `name` and `rate`, in any order of its rows.
Vector read_rates(const Site& site, const std::filesystem::path& path) {
  const std::string bytes = read_file(path, max_table_bytes);
  return about(path.string(), [&] {
    const Table table(bytes, "rate");
    std::map<std::string, double> by_name;
    for (Index row = 0; row < table.rows(); ++row) {
      const std::string name = table.text(row, "name");
      require(by_name.emplace(name, table.number(row, "rate")).second,
              "two rows have the name \"{}\"", words::excerpt(name));
    }
    Vector rates(std::ssize(site.wells));
    for (Index i = 0; i < rates.size(); ++i) {
      const auto row = by_name.extract(site.wells[i].name);
      require(!row.empty(), "it has no row for the well \"{}\"",
              words::excerpt(site.wells[i].name));
      rates[i] = row.mapped();
    }
    if (!by_name.empty())
      fail("the problem has no well \"{}\"", words::excerpt(by_name.begin()->first));
    return rates;
  });
}

}  // namespace

NpyArray read_array(const std::filesystem::path& path, double memory) {
  return read_npy(path, static_cast<Index>(std::min<double>(memory / 8, max_npy_values)));
}

Iterate read_control(const Model& model, const Settings& settings,
                     const std::filesystem::path& path, double memory) {
  if (settings.control.kind != ControlKind::wells) return read_nodal(model, path, memory);
  if (words::lower_case(path.extension().string()) == ".csv")
    return {0, read_rates(model.site, path)};
  NpyArray rates = read_finite(path, memory);
  require(rates.values.size() == std::ssize(model.site.wells),
          "{}: has the shape {}, but there are {} wells", path.string(), describe(rates.shape),
          model.site.wells.size());
  return {0, std::move(rates.values)};
}

}  // namespace mlsgd::program
