#pragma once

// Include the overload of `matern` for a mesh before instantiating this.

#include <mlsgd/controls/boundary_control.hpp>
#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/controls/wells.hpp>

#include "input/site.hpp"
#include "model/decision_statement.hpp"
#include "model/field_statement.hpp"

namespace mlsgd::program {

template <MeshHierarchy M>
class ModelOn final : public Model {
  static constexpr int dim = M::dimension;

 public:
  [[gnu::cold]] ModelOn(M mesh, Settings settings, double memory)
      : mesh_(std::move(mesh)), settings_(std::move(settings)), memory_(memory) {
    // Checking the data walks over the coarsest level, before any estimator plans its memory.
    constexpr double least_bytes_for_a_node = 16;
    const auto coarsest = static_cast<double>(mesh_.nodes(0));
    require<MemoryExceeded>(
        least_bytes_for_a_node * coarsest <= memory,
        "domain: the coarsest mesh has {:.3g} nodes, and cannot fit in {:.0f} MB of memory",
        coarsest, memory / 1e6);
    Statement<M> statement(mesh_, settings_, memory);
    // A mean that is the same everywhere costs least in the sampler.
    const Function<dim> mean = statement.logarithm(settings_.field.mean);
    mean_in_solver_ = !mean.constant() || !settings_.materials.empty() || settings_.field.ensemble;
    equation_ = statement.equation(settings_, mean_in_solver_ ? mean : 0.0);
    const FieldStatement<M> fields(mesh_, statement, settings_, equation_,
                                   mean_in_solver_ ? 0 : *mean.constant());
    const auto inputs = [&](bool on_cells) {
      return all_inputs(fields.samplers(on_cells, memory), settings_.parameters);
    };
    inputs_ = inputs(fields.is_on_cells());
    nodal_inputs_ = fields.is_on_cells() ? inputs(false) : inputs_;

    DecisionStatement<M> decision(mesh_, statement, settings_);
    VaryingOptions<dim> varying{
        settings_.parameters, settings_.time, {}, fields.is_on_cells(), settings_.solver};
    constexpr double share_for_states = 1.0 / 16;
    varying.time.kept_bytes = std::min(varying.time.kept_bytes, share_for_states * memory);
    if (settings_.initial_state) varying.initial = statement.function(*settings_.initial_state);
    add_controls(statement, decision, varying);

    site.add(equation_);
    site.axes = axes_of(mesh_);
    site.boreholes = fields.boreholes();
    site.time = settings_.time;
    options = decision.options(wells_, controls_[0], equation_.outputs);
    warnings = std::move(statement.warnings);
    for (const std::string& warning : idle_keys(settings_)) warnings.push_back(warning);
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

  [[nodiscard, gnu::cold]] Draw sampler(int level) const override {
    const auto made = std::make_shared<AnySampler>(nodal_inputs_->make({level}));
    DiffusionOptions<dim> medium{.mean = equation_.mean};
    for (const auto& [name, own] : equation_.materials)
      medium.materials[name] = {own.region, own.mean, own.field};
    const bool is_random = overlap(varies(medium), Varies::with_parameters);
    const std::size_t parameters = settings_.parameters.size();
    return [=, this, known = std::optional<NodalMedium>()](const Noise& noise, Vector& y) mutable {
      made->draw(noise, y);
      const Moment start{{y.data() + y.size() - parameters, parameters}};
      if (mean_in_solver_ && (is_random || !known))
        known = medium_at(mesh_, frozen(medium, start), level);
      if (known) y = (*known)(y);
      y.conservativeResize(nodes(level));
    };
  }

  [[nodiscard]] std::vector<std::string> sampler_warnings(int level) const override {
    return nodal_inputs_->warnings(level);
  }

  [[nodiscard]] Footprint sampler_footprint(int level) const override {
    Footprint bytes = nodal_inputs_->footprint(level, 1, 1);
    double vectors = mean_in_solver_ ? 3 : 1;
    for (const auto& material : settings_.materials) vectors += material.second.field ? 1 : 0;
    bytes.each += 8 * vectors * static_cast<double>(nodes(level));
    return bytes;
  }

  [[nodiscard, gnu::cold]] AnyEstimator estimator(const EstimatorOptions& resources,
                                                  const AnyRisk& risk) const override {
    return estimator_of(per_period(controls_, site.time), *inputs_, *solvers_, options, resources,
                        risk);
  }

  [[nodiscard]] Iterate first_guess(int level) const override {
    const Data& initial = settings_.control.initial;
    const std::string kind = initial.file_kind();
    if (wells_.empty() ? kind == ".npy" && initial.order == ArrayOrder::unstated
                       : kind == ".npy" || kind == ".csv")
      return about(initial.key, [&] {
        return read_control(*this, std::get<std::filesystem::path>(initial.source), memory_);
      });
    Statement<M> statement(mesh_, settings_, memory_);
    const Index size = controls_[0].size(level), distinct = statement.periods_of({&initial});
    Vector all(size * site.time.count());
    for (Index period = 0; period < distinct; ++period) {
      const Function<dim> guess = statement.in_period(initial, period);
      for (Index i = 0; i < size; ++i)
        all[period * size + i] =
            guess.finite_at(wells_.empty() ? mesh_.point(level, i)
                                           : std::get<AtWells<dim>>(wells_[0].action()).centres[i],
                            initial.key);
    }
    for (Index i = distinct * size; i < all.size(); ++i) all[i] = all[i - size];
    return {wells_.empty() ? level : 0, std::move(all)};
  }

  [[nodiscard]] Vector control_at_nodes(Control control, int level) const override {
    if (!wells_.empty()) return wells_[0].shown(level, control.values);
    return controls_[0].transfer(std::move(control.values), control.level, level);
  }

 private:
  /// One control space for each period where its data change, and the solvers with the first.
  [[gnu::cold]] void add_controls(Statement<M>& statement, DecisionStatement<M>& decision,
                                  const VaryingOptions<dim>& varying) {
    const auto use = [&](const auto& controls) {
      controls_.emplace_back(controls);
      if (controls_.size() > 1) return;
      equation_.outputs = decision.outputs();
      solvers_.emplace(varying_diffusion(controls, equation_, varying));
    };
    const Settings::Control& control = settings_.control;
    const bool has_wells = control.kind == ControlKind::wells;
    const Index distinct = statement.periods_of(
        {&control.lower, &control.upper, has_wells && control.price ? &*control.price : nullptr});
    std::vector<std::string> parts;
    for (const std::string& part : control.parts)
      parts.push_back(statement.part_named(part, "control.parts"));
    for (Index period = 0; period < distinct; ++period) {
      if (has_wells) {
        use(wells_.emplace_back(decision.wells(period)));
        Site own;
        own.add(wells_.back());
        if (period == 0) site.wells = own.wells;
        if (distinct > 1) site.wells_by_period.push_back(std::move(own.wells));
        continue;
      }
      const Function<dim> lower = statement.bound(control.lower, period),
                          upper = statement.bound(control.upper, period);
      use(parts.empty() ? NodalControls<M>(
                              Distributed(mesh_, {lower, upper, statement.region(control.region)}))
                        : BoundaryControl(mesh_, {parts, control.acts_as, lower, upper}));
    }
  }

  M mesh_;
  Settings settings_;
  double memory_;
  bool mean_in_solver_ = false;
  DiffusionOptions<dim> equation_;
  std::optional<AnySamplers> inputs_, nodal_inputs_;
  std::optional<Diffusion> solvers_;
  std::vector<AnyControls> controls_;
  std::vector<Wells<M>> wells_;
};

template <MeshHierarchy M>
std::unique_ptr<const Model> model_on(const M& mesh, const Settings& settings, double memory) {
  return std::make_unique<ModelOn<M>>(mesh, settings, memory);
}

}  // namespace mlsgd::program
