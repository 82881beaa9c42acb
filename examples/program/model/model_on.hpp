#pragma once

// Include the overloads of `matern` and `lognormal_diffusion` for a mesh before instantiating this.

#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/wells.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fields/matern_options.hpp>
#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/nodal_function.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

#include "input/about.hpp"
#include "model/model.hpp"

namespace mlsgd::program {

template <MeshHierarchy M>
class ModelOn final : public Model {
  static constexpr int dim = M::dimension;

 public:
  ModelOn(M mesh, Settings settings, double memory)
      : mesh_(std::move(mesh)), settings_(std::move(settings)), memory_(memory) {
    // Checking the data walks over the coarsest level, before any estimator plans its memory.
    constexpr double least_bytes_for_a_node = 16;
    const auto coarsest = static_cast<double>(mesh_.nodes(0));
    detail::require<MemoryExceeded>(
        least_bytes_for_a_node * coarsest <= memory,
        "domain: the coarsest mesh has {:.3g} nodes, and cannot fit in {:.0f} MB of memory",
        coarsest, memory / 1e6);
    fields_.emplace(matern(mesh_, field_options()));
    const Settings::Control& control = settings_.control;
    const Function<dim> lower = function(control.lower);
    const Function<dim> upper = function(control.upper);
    if (control.kind == ControlKind::distributed) {
      use(Distributed(mesh_, {lower, upper, function(control.region)}));
    } else if (control.kind == ControlKind::boundary) {
      std::vector<std::string> parts;
      for (const std::string& part : control.parts)
        parts.push_back(part_named(part, "control.parts"));
      use(BoundaryControl(mesh_, {parts, control.acts_as, lower, upper}));
    } else {
      use(wells_.emplace(mesh_, WellsOptions<dim>{centres(), control.width, lower, upper}));
    }
  }

  [[nodiscard]] int dimension() const override { return dim; }
  [[nodiscard]] double measure() const override { return mesh_.measure(); }
  [[nodiscard]] Index nodes(int level) const override { return mesh_.nodes(level); }
  [[nodiscard]] Index cells(int level) const override { return mesh_.cells(level); }

  [[nodiscard]] Shape shape(int level) const override { return nodal_shape(mesh_, level); }

  [[nodiscard]] Vector refined(Vector values, int from, int to) const override {
    return refined_nodal(mesh_, std::move(values), from, to);
  }

  void write_vtu(AtomicFile& file, int level,
                 const std::vector<NodalArray>& arrays) const override {
    mlsgd::write_vtu(file, mesh_, level, arrays);
  }

  [[nodiscard]] Draw sampler(int level) const override {
    using Sampler = decltype(fields_->make({}));
    const std::shared_ptr<Sampler> made(new Sampler(fields_->make({level})));
    return [made](const Noise& noise, Vector& y) { made->draw(noise, y); };
  }

  [[nodiscard]] Footprint sampler_footprint(int level) const override {
    return fields_->footprint(level, 1, 1);
  }

  [[nodiscard]] AnyEstimator estimator(const EstimatorOptions& options,
                                       const AnyRisk& risk) const override {
    return Multilevel(Problem(*controls_, *fields_, *solvers_, {.cost = settings_.control.cost}),
                      options, risk);
  }

  [[nodiscard]] Iterate first_guess(int level) const override {
    const Data& initial = settings_.control.initial;
    if (const auto* path = std::get_if<std::filesystem::path>(&initial.source)) {
      return about(initial.key, [&] { return read_control(*this, settings_, *path, memory_); });
    }
    const Function<dim> guess = function(initial);
    if (!wells_) return {level, nodal_values(mesh_, level, guess, initial.key)};
    Vector rates(wells_->size(0));
    Index well = 0;
    for (const Point<dim>& centre : centres()) rates[well++] = guess.finite_at(centre, initial.key);
    return {0, rates};
  }

  [[nodiscard]] Vector control_at_nodes(int level, Vector control) const override {
    return wells_ ? wells_->source(level, control) : control;
  }

 private:
  using Fields = decltype(matern(std::declval<M>(), MaternOptions<dim>{}));
  using Solvers =
      decltype(lognormal_diffusion(std::declval<Distributed<M>>(), DiffusionOptions<dim>{}));

  /// A number, or a function that names its key and formula wherever it gives NaN.
  [[nodiscard]] Function<dim> function(const Data& data) const {
    if (const auto* number = std::get_if<double>(&data.source)) return *number;
    if (const auto* path = std::get_if<std::filesystem::path>(&data.source)) {
      Iterate nodal = about(data.key, [&] { return read_nodal(*this, *path, memory_); });
      return nodal_function(mesh_, nodal.level, std::move(nodal.control));
    }
    const auto& text = std::get<std::string>(data.source);
    Function<dim> parsed = about(data.key, [&] { return formula<dim>(text); });
    const std::string name = fmt::format("{}: the formula \"{}\"", data.key, detail::excerpt(text));
    if (parsed.constant()) {
      detail::require(!std::isnan(*parsed.constant()), "{} gives NaN", name);
      return parsed;
    }
    return [parsed, name](const Point<dim>& x) {
      const double value = parsed(x);
      if (std::isnan(value)) detail::fail("{} gives NaN at {}", name, Function<dim>::describe(x));
      return value;
    };
  }

  /// The mesh's own spelling of a part, where only the letter case differs.
  [[nodiscard]] std::string part_named(const std::string& name, std::string_view key) const {
    std::vector<std::string> alike = mesh_.boundary_names();
    std::erase_if(alike, [&](const std::string& known) {
      return detail::lower_case(known) != detail::lower_case(name);
    });
    if (alike.size() == 1) return alike[0];
    detail::require_part(mesh_, name, key);
    return name;
  }

  [[nodiscard]] std::vector<Point<dim>> centres() const {
    std::vector<Point<dim>> points;
    for (const std::vector<double>& centre : settings_.control.centres) {
      detail::require(centre.size() == dim,
                      "control.centres[{}]: has {} coordinate(s), but the domain has {} axes",
                      points.size(), centre.size(), dim);
      std::copy_n(centre.begin(), dim, points.emplace_back().begin());
    }
    return points;
  }

  [[nodiscard]] MaternOptions<dim> field_options() const {
    const Settings::Field& field = settings_.field;
    detail::require(field.length.size() == 1 || field.length.size() == dim,
                    "field.correlation_length: has {} entries, but the domain has {} axes",
                    field.length.size(), dim);
    MaternOptions<dim> options{field.variance, field.smoothness, field.length[0],
                               function(field.mean)};
    std::copy_n(field.length.begin(), std::min<std::size_t>(field.length.size(), dim),
                options.length.begin());
    return options;
  }

  [[nodiscard]] DiffusionOptions<dim> diffusion_options() const {
    DiffusionOptions<dim> options{function(settings_.target), function(settings_.weight),
                                  function(settings_.source), function(settings_.reaction)};
    for (const auto& [name, condition] : settings_.boundary) {
      const std::string key = "boundary." + detail::excerpt(name);
      const std::string part = name == "default" ? name : part_named(name, key);
      detail::require(!options.boundary.contains(part), "{}: duplicate key; keep one of the two",
                      key);
      options.boundary[part] = {condition.first, function(condition.second)};
    }
    return options;
  }

  template <ControlSpace Controls>
  void use(const Controls& controls) {
    solvers_.emplace(lognormal_diffusion(controls, diffusion_options(), settings_.solver));
    controls_.emplace(controls);
  }

  M mesh_;
  Settings settings_;
  double memory_;
  // These are built last, from data that are read through this object.
  std::optional<Fields> fields_;
  std::optional<Solvers> solvers_;
  std::optional<AnyControls> controls_;
  std::optional<Wells<M>> wells_;
};

template <MeshHierarchy M>
std::unique_ptr<const Model> model_on(const M& mesh, const Settings& settings, double memory) {
  return std::make_unique<ModelOn<M>>(mesh, settings, memory);
}

}  // namespace mlsgd::program
