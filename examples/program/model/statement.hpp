#pragma once

#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/fields/matern_options.hpp>
#include <mlsgd/io/array_data.hpp>
#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/raster_function.hpp>
#include <mlsgd/io/site_tables.hpp>
#include <mlsgd/pde/terms/signals.hpp>
#include <mlsgd/pde/varying_options.hpp>

#include "input/about.hpp"
#include "model/model.hpp"

namespace mlsgd::program {

/// Turns a problem file's data and names into the library's options, on a mesh that outlives it.
template <MeshHierarchy M>
class Statement {
  static constexpr int dim = M::dimension;

 public:
  [[gnu::cold]] Statement(const M& mesh, const Settings& settings, double memory)
      : mesh_(mesh),
        memory_(memory),
        names_{{}, !settings.time.is_steady()},
        medians_(medians_of(settings.parameters)),
        times_(settings.time.bounds()),
        probes_(diffusion::probes_in(DomainOf<M>(mesh))) {
    for (const Parameter& parameter : settings.parameters)
      names_.parameters.push_back(parameter.name);
    // It checks the names.
    if (!names_.parameters.empty()) formula<dim>("0", "xyz", names_);
  }

  std::vector<std::string> warnings;

  /// What data are for decides what a file's gaps and odd numbers mean.
  enum class Use : std::uint8_t { plain, bound, mask, conductivity };

  /// A number, or a function that messages call by its key.
  [[gnu::cold]] Function<dim> function(const Data& data, Use use = Use::plain) {
    if (const auto* number = std::get_if<double>(&data.source)) return *number;
    if (const auto* path = std::get_if<std::filesystem::path>(&data.source))
      return from_file(data, *path, use);
    const auto& text = std::get<std::string>(data.source);
    const std::string name = fmt::format("{}: the formula \"{}\"", data.key, words::excerpt(text));
    const Function<dim> parsed =
        about(data.key, [&] { return formula<dim>(text, axes_of(mesh_), names_, name); });
    require(!std::isnan(parsed.constant().value_or(0)), "{} gives NaN", name);
    return named(parsed, name);
  }

  /// The mean of the log-conductivity, which may be given on another scale, or be so by mistake.
  [[gnu::cold]] Function<dim> logarithm(Data data) {
    constexpr Index most_probes = 4096;
    Function<dim> given = function(data, Use::conductivity);
    auto* text = std::get_if<std::string>(&data.source);
    if (data.scale != Scale::unstated && given.constant()) {
      require(data.scale != Scale::linear || given.constant() > 0,
              "{}: a conductivity must be positive", data.key);
      return natural_logarithm(given.constant().value_or(0), data.scale);
    }
    if (text != nullptr && (data.scale == Scale::linear || data.scale == Scale::log10)) {
      *text = fmt::format("{}({})", data.scale == Scale::linear ? "log" : "log(10) * ", *text);
      return function(data);
    }
    // A table has been checked by its own values.
    if (data.scale != Scale::unstated || data.file_kind() == ".csv" ||
        (text != nullptr && has_word(lower_case(*text), {"log", "ln"})))
      return given;
    const Function<dim> usual = frozen(given, {medians_});
    std::vector<double> values;
    for (Index node = 0; node < mesh_.nodes(0); node += mesh_.nodes(0) / most_probes + 1)
      values.push_back(usual(mesh_.point(0, node)));
    warn(doubt_about_scale(data.key, values));
    return given;
  }

  /// Once, and not if it is empty.
  void warn(const std::string& warning) {
    if (!warning.empty() && std::count(warnings.begin(), warnings.end(), warning) == 0)
      warnings.push_back(warning);
  }

  /// How many periods differ in some of the control's data: all, or 1.
  Index periods_of(std::initializer_list<const Data*> list) {
    for (const Data* data : list) {
      if (names_.time && data != nullptr && std::holds_alternative<std::string>(data->source) &&
          varies(region(*data)) != Varies::never)
        return std::ssize(times_) - 1;
    }
    return 1;
  }

  /// Data of the control, or a group's name, as their mean over a period.
  Function<dim> in_period(const Data& data, Index period) {
    return in_period(data.file_kind().empty() ? region(data) : function(data), data, period);
  }

  /// It may be huge or infinite, but is refused by its key where it is NaN.
  [[gnu::cold]] Function<dim> bound(const Data& data, Index period) {
    Function<dim> given = in_period(function(data, Use::bound), data, period);
    if (given.constant()) return given;
    return [given](const Point<dim>& x) {
      const double value = given(x);
      return std::isnan(value) ? given.finite_at(x, "") : value;
    };
  }

  /// Data, which are 0 where a file has none, or else the name of a group of cells.
  [[gnu::cold]] Function<dim> region(const Data& data) {
    try {
      return function(data, Use::mask);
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

  static Point<dim> point(const std::vector<double>& given, const std::string& key) {
    require(given.size() == dim, "{}: has {} coordinate(s), but the domain has {} axes", key,
            given.size(), dim);
    Point<dim> x{};
    std::copy_n(given.begin(), dim, x.begin());
    return x;
  }

  [[nodiscard]] std::string describe(const Point<dim>& x) const {
    std::vector<std::string> parts(dim);
    for (int axis = 0; axis < dim; ++axis)
      parts[axis] = fmt::format("{} = {:g}", axes_of(mesh_)[axis], x[axis]);
    return words::joined(parts);
  }

  /// A column that is not read may be a misspelt one, so it gets a warning.
  [[gnu::cold]] void read_table(const std::string& key, const std::filesystem::path& path,
                                const std::vector<std::string>& columns,
                                const std::function<void(const Table&)>& read) {
    const std::string bytes = about(key, [&] { return read_file(path, max_table_bytes); });
    const std::string axes = axes_of(mesh_), name = fmt::format("{}: {}", key, path.string());
    about(name, [&] {
      const Table table(bytes, axes.substr(0, 1));
      read(table);
      std::vector<std::string> known = columns, others = table.columns();
      for (int axis = 0; axis < dim; ++axis) known.push_back(axes.substr(axis, 1));
      std::erase_if(others, [&](const std::string& column) {
        return column.empty() || std::count(known.begin(), known.end(), column) > 0;
      });
      if (others.empty()) return;
      warn(fmt::format("{}: these columns have no effect: {}. The known ones are {}.", name,
                       words::excerpt(words::joined(others)), words::joined(known)));
    });
  }

  /// Conductivities come as natural logarithms.
  [[gnu::cold]] PointValues<dim> point_values(const Data& data, Use use, bool with_errors) {
    const auto& path = std::get<std::filesystem::path>(data.source);
    PointValues<dim> found;
    std::vector<std::string> columns{"name", "id"};
    if (with_errors) columns.emplace_back("error");
    read_table(data.key, path, columns, [&](const Table& table) {
      found = use == Use::conductivity ? logarithms_in<dim>(table, axes_of(mesh_), data.scale)
                                       : values_in<dim>(table, axes_of(mesh_));
      columns.push_back(found.column);
    });
    if (found.without_data > 0)
      warn(fmt::format("{}: {}: {} row(s) have no data, and were left out{}.", data.key,
                       path.string(), found.without_data,
                       found.mark ? fmt::format("; {:g} is taken for none", *found.mark) : ""));
    return found;
  }

  static MaternOptions<dim> field(const Settings::Field& field, double mean) {
    return {field.variance, field.smoothness,
            per_axis(field.length, field.key + ".correlation_length"), mean};
  }

  /// The materials' own fields are counted from 1, in their order.
  [[gnu::cold]] DiffusionOptions<dim> equation(const Settings& settings, Function<dim> mean) {
    DiffusionOptions<dim> options{function(settings.target), function(settings.weight),
                                  function(settings.source), function(settings.reaction)};
    options.mean = std::move(mean);
    if (settings.storage) options.storage = function(*settings.storage);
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
                             given.mean ? std::optional(logarithm(*given.mean)) : std::nullopt,
                             given.field ? ++fields : 0,
                             {},
                             own(given.source),
                             own(given.reaction),
                             own(given.weight),
                             own(given.storage)};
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
  [[gnu::cold]] Function<dim> from_file(const Data& data, const std::filesystem::path& path,
                                        Use use) {
    const std::string name = fmt::format("{}: {}", data.key, path.string());
    const double missing = use == Use::mask ? 0 : NAN;
    if (data.file_kind() == ".csv") {
      const PointValues<dim> values = point_values(data, use, false);
      if (use == Use::conductivity && data.scale == Scale::unstated)
        warn(doubt_about_scale(data.key, values));
      return named(about(name, [&] { return scattered_function(mesh_, values); }), name);
    }
    if (data.file_kind() == ".asc") {
      const std::string bytes = about(data.key, [&] { return read_file(path, max_raster_bytes); });
      return about(name, [&] {
        Raster raster = parse_raster(bytes);
        for (double& value : raster.values) value = natural_logarithm(value, data.scale);
        return raster_function(mesh_, std::move(raster), name + ": the raster", missing);
      });
    }
    NpyArray array = about(data.key, [&] { return read_array(path, memory_); });
    const ArrayData<dim> found = about(name, [&] {
      return array_data(mesh_, std::move(array),
                        {data.order, use != Use::bound, missing, data.scale});
    });
    if (!found.warning.empty()) warn(fmt::format("{}: {}", name, found.warning));
    return named(found.function,
                 found.has_gaps ? name + " has no data where they count: it" : name);
  }

  [[nodiscard]] Function<dim> in_period(const Function<dim>& given, const Data& data,
                                        Index period) const {
    require(!overlap(varies(given), Varies::with_parameters),
            "{}: cannot depend on a parameter, since the control is chosen before that is known",
            data.key);
    if (!names_.time) return given;
    return diffusion::mean_in_time(given, times_[period], times_[period + 1], probes_);
  }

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
  FormulaNames names_;
  std::vector<double> medians_;  ///< Of the parameters.
  std::vector<double> times_;
  mlsgd::detail::Probes probes_;
};

}  // namespace mlsgd::program
