#pragma once

#include <mlsgd/pde/definition.hpp>
#include <mlsgd/pde/terms/signals.hpp>
#include <mlsgd/pde/terms/variations.hpp>

namespace mlsgd::detail::diffusion {

/// An equation with time, parameters or fields on cells. Its typical equation is that of the usual
/// moment: it gives the materials, the parts of the boundary, the datum and the outputs' places.
template <int Dim>
class VaryingDefiner final : public Definer<Dim> {
  using Base = Definer<Dim>;
  using Base::setting_, Base::typical;

 public:
  /// The functions are surveyed.
  [[gnu::cold]] VaryingDefiner(const Setting<Dim>& setting, DiffusionOptions<Dim> equation,
                               VaryingOptions<Dim> options)
      : Base(setting, usual_equation(setting, equation, options), options.solver),
        given_(std::move(equation)),
        options_(std::move(options)),
        varying_(given_) {
    this->name = "varying_diffusion";
    this->time = options_.time;
    this->usual_parameters = medians_of(options_.parameters);
    this->usual_time = options_.time.bounds().back() / 2;
    this->parameters = std::ssize(options_.parameters);
    this->field_on_cells = options_.field_on_cells;
    this->has_loss = this->has_loss || varies(given_.weight) != Varies::never;
    for (const auto& [key, material] : given_.materials)
      note_region(material.region.value_or(0.0), "materials." + key);
    for (const StateOutput<Dim>& output : given_.outputs)
      note_region(output.region, "outputs." + output.name);
    this->is_invariant = !this->time.is_steady() && !varying_.matrices_in_time;
    this->keeps_pattern = this->time.is_steady() && !this->field_on_cells && !this->changes_shape &&
                          !varying_.shift && !varying_.prescribed && !varying_.loss &&
                          !varying_.mean_unevenly;
    for_each_function(given_, [&](const Function<Dim>& data) {
      if (!data.traits().variation) return;
      for (const VaryingTerm<Dim>& term : data.traits().variation->terms) {
        terms_ += term.whole ? 3 : 1;
        shared_afresh_ += term.whole && term.varies == Varies::in_time ? 2 : 0;
      }
    });
  }

  [[nodiscard]] Changes changes(int level) const override {
    return variations(typical, this->usual(), level).changes();
  }

  [[nodiscard]] Sizes sizes(int level) const override {
    Sizes found = Base::sizes(level);
    const double nodes = found.nodes, loss = varying_.loss ? 3 * nodes + found.mass_edges : 0;
    found.term_bytes = 12 * terms_ * nodes;
    found.table_bytes += found.term_bytes + 12 * loss + (this->time.is_steady() ? 0 : 24 * nodes) +
                         shared_afresh_ * Tabulated::Afresh::most_bytes;
    // In time each has a copy of what lasts.
    found.evaluated =
        (this->time.is_steady() ? 1 : 2) *
        ((varying_.load ? nodes : 0) + (varying_.shift ? nodes : 0) +
         (varying_.storage ? nodes : 0) + (varying_.mean_unevenly ? 1.5 * found.cells : 0) + loss);
    return found;
  }

  [[nodiscard]] std::vector<Signal> signals() const override {
    std::vector<Signal> all;
    DiffusionOptions<Dim> equation = given_;
    const Probes probes = probes_in(*setting_.domain);
    for_each_function(equation, [&](const Function<Dim>& data) {
      add_signals(data, this->usual_parameters, probes, all);
    });
    return all;
  }

 private:
  static std::shared_ptr<const Equation<Dim>> usual_equation(const Setting<Dim>& setting,
                                                             const DiffusionOptions<Dim>& equation,
                                                             const VaryingOptions<Dim>& options) {
    const std::vector<double> medians = medians_of(options.parameters);
    const auto usual = std::make_shared<Equation<Dim>>(
        setting.domain, setting.action,
        frozen(equation, {medians, options.time.bounds().back() / 2}));
    // Where no boundary sets the level of the state, its start does.
    if (!options.initial || usual->boundary.has(Condition::value) ||
        usual->boundary.has(Condition::transfer) || usual->has_shift())
      return usual;
    const double start = frozen(*options.initial, {medians})(setting.domain->cell(0, 0).centroid());
    if (std::isfinite(start)) usual->datum = start;
    return usual;
  }

  void note_region(const Function<Dim>& region, const std::string& key) {
    require(this->time.is_steady() || !overlap(varies(region), Varies::in_time),
            "{}: a region cannot move in time", key);
    this->changes_shape = this->changes_shape || overlap(varies(region), Varies::with_parameters);
  }

  [[nodiscard]] Variations<Dim> variations(std::shared_ptr<const Equation<Dim>> equation,
                                           const Moment& moment, int level) const {
    return {given_,
            options_,
            varying_,
            std::move(equation),
            moment,
            level,
            this->field_on_cells ? setting_.simplices_in_a_cell : 0};
  }

  /// Without parameters of its own, the usual one.
  [[nodiscard]] std::pair<std::shared_ptr<const Equation<Dim>>, Moment> equation_for(
      std::span<const double> own) const {
    if (own.empty()) return {typical, this->usual()};
    const Moment moment{own, this->usual_time};
    const auto equation =
        std::make_shared<Equation<Dim>>(setting_.domain, setting_.action, frozen(given_, moment));
    equation->datum = typical->datum;
    return {equation, moment};
  }

  [[nodiscard]] LevelTables tabulate(int level, std::span<const double> own) const override {
    const auto [equation, moment] = equation_for(own);
    LevelTables found = this->tabulator(*equation, level).tables(this->has_loss, varying_.loss);
    variations(equation, moment, level).vary(found);
    const std::string loose = options_.initial ? "" : this->loose_part(found, level);
    if (this->time.is_steady() && !loose.empty()) equation->refuse_as_singular(loose);
    require(loose.empty(),
            "time.initial: there is no steady state to start from, since {} has only flux "
            "conditions and no reaction. Give the initial state",
            loose);
    return found;
  }

  [[nodiscard]] OutputTables tabulate_outputs(int level,
                                              std::span<const double> own) const override {
    if (given_.outputs.empty()) return {};
    const auto [equation, moment] = equation_for(own);
    OutputTables found =
        this->tabulator(*equation, level).output_tables(earliest_reading(this->time.periods));
    if (!this->time.is_steady()) found.starts = this->time.bounds();
    variations(equation, moment, level).vary(found);
    // Where regions move, no list of candidates serves all samples.
    for (OutputEntry& entry : found.entries) {
      if (this->changes_shape) entry.candidates = std::min<Index>(entry.candidates, 1);
    }
    return found;
  }

  DiffusionOptions<Dim> given_;
  VaryingOptions<Dim> options_;
  WhatVaries varying_;
  double terms_ = 0, shared_afresh_ = 0;  ///< For the footprint.
};

/// Checks what was stated, and surveys each shape once for all levels.
template <int Dim>
std::shared_ptr<const Definer<Dim>> define(Setting<Dim> setting, DiffusionOptions<Dim> equation,
                                           VaryingOptions<Dim> options) {
  validated(options.time);
  for (const Parameter& parameter : options.parameters) validate(parameter);
  require(!options.initial || !options.time.is_steady(), "time.initial: there are no periods");
  const auto survey = [&](Function<Dim>& data) {
    FunctionTraits<Dim> traits = data.traits();
    if (!traits.variation) return void(data = surveyed(data, *setting.domain));
    Variation<Dim> known = *traits.variation;
    for (VaryingTerm<Dim>& term : known.terms) term.shape = surveyed(term.shape, *setting.domain);
    traits.variation = std::make_shared<const Variation<Dim>>(std::move(known));
    data = data.with(std::move(traits));
  };
  // The Medium surveys the materials' regions together.
  std::vector<std::optional<Function<Dim>>> regions;
  for (auto& [name, material] : equation.materials)
    regions.push_back(std::exchange(material.region, std::nullopt));
  for_each_function(equation, survey);
  for (auto region = regions.begin(); auto& [name, material] : equation.materials)
    material.region = *region++;
  if (options.initial) survey(*options.initial);
  return std::make_shared<const VaryingDefiner<Dim>>(setting, std::move(equation),
                                                     std::move(options));
}

#if defined(MLSGD_COMPILED)
#define MLSGD_VARYING_DEFINITIONS(prefix, Dim)                                           \
  prefix std::shared_ptr<const Definer<Dim>> define(Setting<Dim>, DiffusionOptions<Dim>, \
                                                    VaryingOptions<Dim>);
MLSGD_VARYING_DEFINITIONS(extern template, 1)
MLSGD_VARYING_DEFINITIONS(extern template, 2)
MLSGD_VARYING_DEFINITIONS(extern template, 3)
#endif

}  // namespace mlsgd::detail::diffusion
