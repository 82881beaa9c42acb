#pragma once

#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/fields/matern_options.hpp>
#include <mlsgd/io/array_data.hpp>
#include <mlsgd/io/formula.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

#include "input/about.hpp"
#include "model/model.hpp"

namespace mlsgd::program {

/// Turns a problem file's data and names into the library's options, on a mesh that outlives it.
template <MeshHierarchy M>
class Statement {
  static constexpr int dim = M::dimension;

 public:
  Statement(const M& mesh, double memory) : mesh_(mesh), memory_(memory) {}

  std::vector<std::string> warnings;

  /// A number, or a function that messages call by its key.
  Function<dim> function(const Data& data, bool huge_is_missing = true) {
    if (const auto* number = std::get_if<double>(&data.source)) return *number;
    if (const auto* path = std::get_if<std::filesystem::path>(&data.source)) {
      const std::string name = fmt::format("{}: {}", data.key, path->string());
      NpyArray array = about(data.key, [&] { return read_array(*path, memory_); });
      const ArrayData<dim> found = about(name, [&] {
        return array_data(mesh_, std::move(array), {data.order, huge_is_missing});
      });
      if (!found.warning.empty()) warnings.push_back(fmt::format("{}: {}", name, found.warning));
      return named(found.function,
                   found.has_gaps ? name + " has no data where they count: it" : name);
    }
    const auto& text = std::get<std::string>(data.source);
    const Function<dim> parsed =
        about(data.key, [&] { return formula<dim>(text, axes_of(mesh_)); });
    const std::string name = fmt::format("{}: the formula \"{}\"", data.key, words::excerpt(text));
    require(!std::isnan(parsed.constant().value_or(0)), "{} gives NaN", name);
    return named(parsed, name);
  }

  /// It may be huge or infinite, but is refused by its key where it is NaN.
  Function<dim> bound(const Data& data) {
    Function<dim> given = function(data, false);
    if (given.constant()) return given;
    return [given](const Point<dim>& x) {
      const double value = given(x);
      return std::isnan(value) ? given.finite_at(x, "") : value;
    };
  }

  /// Data, or else the name of a group of cells.
  Function<dim> region(const Data& data) {
    try {
      return function(data);
    } catch (const InvalidInput&) {
      if constexpr (requires { mesh_.group_names(); }) {
        const auto* text = std::get_if<std::string>(&data.source);
        if (const auto group = text ? spelling(*text, mesh_.group_names()) : std::nullopt)
          return group_function(mesh_, *group);
      }
      throw;
    }
  }

  /// The mesh's own spelling of a part, where only the letter case differs.
  [[nodiscard]] std::string part_named(const std::string& name, std::string_view key,
                                       bool or_point = false) const {
    std::optional<std::string> found = spelling(name, mesh_.boundary_names());
    if constexpr (requires { mesh_.point_names(); }) {
      if (!found && or_point) found = spelling(name, mesh_.point_names());
    }
    if (!found) require_part(mesh_, name, key);
    return found.value_or(name);
  }

  /// The part of the boundary that these data name, if they name one.
  [[nodiscard]] std::optional<std::string> part_in(const Data& data) const {
    const auto* text = std::get_if<std::string>(&data.source);
    return text != nullptr ? spelling(*text, mesh_.boundary_names()) : std::nullopt;
  }

  static MaternOptions<dim> field(const Settings::Field& field, double mean) {
    return {field.variance, field.smoothness,
            per_axis(field.length, field.key + ".correlation_length"), mean};
  }

  /// The materials' own fields are counted from 1, in their order.
  DiffusionOptions<dim> equation(const Settings& settings, Function<dim> mean) {
    DiffusionOptions<dim> options{function(settings.target), function(settings.weight),
                                  function(settings.source), function(settings.reaction)};
    options.mean = std::move(mean);
    if (!settings.anisotropy.empty())
      options.anisotropy = per_axis(settings.anisotropy, "anisotropy");
    for (const auto& [name, side] : settings.boundary) {
      const std::string key = "boundary." + words::excerpt(name);
      const BoundaryCondition<dim> condition{side.kind, function(side.data),
                                             function(side.ambient)};
      insert(options.boundary, name == "default" ? name : part_named(name, key, true), condition,
             key);
    }
    int fields = 0;
    for (const auto& [name, given] : settings.materials) {
      const std::string key = "materials." + words::excerpt(name);
      const auto own = [&](const std::optional<Data>& data) {
        return data ? std::optional(function(*data)) : std::nullopt;
      };
      Material<dim> material{{},
                             own(given.mean),
                             given.field ? ++fields : 0,
                             {},
                             own(given.source),
                             own(given.reaction),
                             own(given.weight)};
      if (given.region) material.region = region(*given.region);
      if (!given.anisotropy.empty())
        material.anisotropy = per_axis(given.anisotropy, key + ".anisotropy");
      std::optional<std::string> group;
      if constexpr (requires { mesh_.group_names(); }) {
        if (!given.region) group = spelling(name, mesh_.group_names());
      }
      insert(options.materials, group.value_or(name), material, key);
    }
    return options;
  }

 private:
  [[nodiscard]] Function<dim> named(const Function<dim>& function, const std::string& name) const {
    FunctionTraits<dim> traits = function.traits();
    traits.name = name;
    traits.axes = axes_of(mesh_);
    return function.with(std::move(traits));
  }

  static std::optional<std::string> spelling(const std::string& name,
                                             std::vector<std::string> known) {
    if (std::find(known.begin(), known.end(), name) != known.end()) return name;
    std::erase_if(known, [&](const std::string& other) {
      return words::lower_case(other) != words::lower_case(name);
    });
    return known.size() == 1 ? std::optional(known[0]) : std::nullopt;
  }

  static PerAxis<double, dim> per_axis(const std::vector<double>& given, const std::string& key) {
    require(given.size() == 1 || given.size() == dim,
            "{}: has {} entries, but the domain has {} axes", key, given.size(), dim);
    PerAxis<double, dim> each = given[0];
    std::copy_n(given.begin(), std::min<std::size_t>(given.size(), dim), each.begin());
    return each;
  }

  template <class Value>
  static void insert(std::map<std::string, Value>& into, const std::string& name,
                     const Value& value, const std::string& key) {
    require(into.emplace(name, value).second, "{}: duplicate key; keep one of the two", key);
  }

  const M& mesh_;
  double memory_;
};

}  // namespace mlsgd::program
