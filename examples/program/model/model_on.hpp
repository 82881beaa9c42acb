#pragma once

// Include the overloads of `matern` and `lognormal_diffusion` for a mesh before instantiating this.

#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/wells.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fields/independent.hpp>

#include "model/decision_statement.hpp"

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
    require<MemoryExceeded>(
        least_bytes_for_a_node * coarsest <= memory,
        "domain: the coarsest mesh has {:.3g} nodes, and cannot fit in {:.0f} MB of memory",
        coarsest, memory / 1e6);
    Statement<M> statement(mesh_, memory);
    // A mean that is the same everywhere costs least in the sampler.
    const Function<dim> mean = statement.function(settings_.field.mean);
    mean_in_solver_ = !mean.constant() || !settings_.materials.empty();
    std::vector<Field> fields = {
        matern(mesh_, statement.field(settings_.field, mean_in_solver_ ? 0 : *mean.constant()))};
    for (const auto& material : settings_.materials) {
      if (material.second.field)
        fields.push_back(matern(mesh_, statement.field(*material.second.field, 0)));
    }
    fields_.emplace(std::move(fields));

    const Settings::Control& control = settings_.control;
    const Function<dim> lower = statement.bound(control.lower);
    const Function<dim> upper = statement.bound(control.upper);
    DecisionStatement<M> decision(mesh_, statement, settings_);
    const auto use = [&](const auto& controls) {
      DiffusionOptions<dim> equation = statement.equation(settings_, mean_in_solver_ ? mean : 0.0);
      equation.outputs = decision.outputs();
      site.add(equation);
      solvers_.emplace(lognormal_diffusion(controls, equation, settings_.solver));
      controls_.emplace(controls);
    };
    if (control.kind == ControlKind::distributed) {
      use(Distributed(mesh_, {lower, upper, statement.region(control.region)}));
    } else if (control.kind == ControlKind::boundary) {
      std::vector<std::string> parts;
      for (const std::string& part : control.parts)
        parts.push_back(statement.part_named(part, "control.parts"));
      use(BoundaryControl(mesh_, {parts, control.acts_as, lower, upper}));
    } else {
      use(wells_.emplace(decision.wells()));
      site.add(*wells_);
    }
    site.axes = axes_of(mesh_);
    options = decision.options(wells_);
    warnings = std::move(statement.warnings);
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
    const auto medium =
        mean_in_solver_ ? std::make_shared<NodalMedium>(solvers_->nodal_medium(level)) : nullptr;
    return [made, medium](const Noise& noise, Vector& y) {
      made->draw(noise, y);
      if (medium) y = (*medium)(y);
    };
  }

  [[nodiscard]] Footprint sampler_footprint(int level) const override {
    Footprint bytes = fields_->footprint(level, 1, 1);
    bytes.each +=
        8.0 * (solvers_->fields() + (mean_in_solver_ ? 2 : 0)) * static_cast<double>(nodes(level));
    return bytes;
  }

  [[nodiscard]] AnyEstimator estimator(const EstimatorOptions& resources,
                                       const AnyRisk& risk) const override {
    return Multilevel(Problem(*controls_, *fields_, *solvers_, options), resources, risk);
  }

  [[nodiscard]] Iterate first_guess(int level) const override {
    const Data& initial = settings_.control.initial;
    if (const auto* path = std::get_if<std::filesystem::path>(&initial.source)) {
      if (wells_ || initial.order == ArrayOrder::unstated)
        return about(initial.key, [&] { return read_control(*this, settings_, *path, memory_); });
    }
    const Function<dim> guess = Statement<M>(mesh_, memory_).function(initial);
    if (!wells_) return {level, nodal_values(mesh_, level, guess, initial.key)};
    Vector rates(wells_->size(0));
    Index well = 0;
    for (const Point<dim>& centre : std::get<AtWells<dim>>(wells_->action()).centres)
      rates[well++] = guess.finite_at(centre, initial.key);
    return {0, rates};
  }

  [[nodiscard]] Vector control_at_nodes(int level, Vector control) const override {
    return wells_ ? wells_->shown(level, control) : control;
  }

 private:
  using Field = decltype(matern(std::declval<M>(), MaternOptions<dim>{}));
  using Solvers =
      decltype(lognormal_diffusion(std::declval<Distributed<M>>(), DiffusionOptions<dim>{}));

  M mesh_;
  Settings settings_;
  double memory_;
  bool mean_in_solver_ = false;
  std::optional<IndependentFields<Field>> fields_;
  std::optional<Solvers> solvers_;
  std::optional<AnyControls> controls_;
  std::optional<Wells<M>> wells_;
};

template <MeshHierarchy M>
std::unique_ptr<const Model> model_on(const M& mesh, const Settings& settings, double memory) {
  return std::make_unique<ModelOn<M>>(mesh, settings, memory);
}

}  // namespace mlsgd::program
