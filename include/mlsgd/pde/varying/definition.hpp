#pragma once

#include <mlsgd/pde/varying/tabulator.hpp>
#include <mlsgd/pde/varying/time_warnings.hpp>
#include <mlsgd/stepping/solver.hpp>

namespace mlsgd::detail::varied {

/// A varying equation without its dimension.
struct Definition {
  Timeline time;
  SolverOptions solver;
  double datum = 0;
  Index parameters = 0, fields = 1;
  /// Without the weights, and quick on any level.
  std::function<stepping::Outline(int level)> sizes{};
  std::function<std::span<const double>(int level)> weights{};
  std::function<Footprint(int level, int lanes)> footprint{};
  /// Those that all samples share, or with parameters those of a sample that has its own shape.
  std::function<LevelTables(int level, double value_bytes, std::span<const double> parameters)>
      tables{};
  std::function<std::vector<std::string>(int level)> warnings{};
};

/// Checks what was stated, and keeps all that its levels share.
template <int Dim>
class Definer {
 public:
  [[gnu::cold]] explicit Definer(Stated<Dim> stated)
      : stated_(std::move(stated)),
        options_(stated_.options),
        medians_(medians_of(options_.parameters)),
        usual_{medians_, validated(options_.time).bounds().back() / 2} {
    validate(options_.solver);
    require(options_.solver.criterion == Criterion::energy &&
                options_.solver.smoother != Smoother::jacobi,
            "solver: the residual criterion and the Jacobi smoother serve neither time nor "
            "parameters nor fields on cells");
    for (const Parameter& parameter : options_.parameters) validate(parameter);
    require(!options_.initial || !options_.time.is_steady(), "time.initial: there are no periods");
    for_each_function(stated_.equation, [&](Function<Dim>& data) { prepare(data); });
    if (stated_.options.initial) prepare(*stated_.options.initial);
    for (const auto& [name, material] : stated_.equation.materials)
      note_region(material.region.value_or(0.0), "materials." + name);
    for (const StateOutput<Dim>& output : stated_.equation.outputs)
      note_region(output.region, "outputs." + output.name);
    const std::shared_ptr<Equation<Dim>> typical = equation_at(usual_);
    choose_datum(*typical);
    typical_ = typical;
    outputs_ = OutputTabulator<Dim>::declared(*typical_);
  }

  static Definition definition(const std::shared_ptr<Definer>& self) {
    return {
        self->options_.time,
        self->options_.solver,
        self->typical_->datum,
        std::ssize(self->medians_),
        self->typical_->medium.fields,
        [self](int level) { return self->sizes(level); },
        self->stated_.weights,
        [self](int level, int lanes) { return self->footprint(level, lanes); },
        [self](int level, double bytes, auto given) { return self->tables(level, bytes, given); },
        [self](int level) { return self->warnings(level); }};
  }

 private:
  /// Each shape is surveyed once, for all levels.
  void prepare(Function<Dim>& data) {
    FunctionTraits<Dim> traits = data.traits();
    if (!traits.variation) {
      data = surveyed(data, *stated_.domain);
      return;
    }
    Variation<Dim> known = *traits.variation;
    for (VaryingTerm<Dim>& term : known.terms) {
      term.shape = surveyed(term.shape, *stated_.domain);
      tables_ += term.whole ? 3 : 1;
      shared_afresh_ += term.whole && term.varies == Varies::in_time ? 2 : 0;
    }
    traits.variation = std::make_shared<const Variation<Dim>>(std::move(known));
    data = data.with(std::move(traits));
  }

  void note_region(const Function<Dim>& region, const std::string& key) {
    require(options_.time.is_steady() || !overlap(varies(region), Varies::in_time),
            "{}: a region cannot move in time", key);
    changes_shape_ = changes_shape_ || overlap(varies(region), Varies::with_parameters);
  }

  [[nodiscard]] std::shared_ptr<Equation<Dim>> equation_at(const Moment& moment) const {
    return std::make_shared<Equation<Dim>>(stated_.domain, stated_.action,
                                           frozen(stated_.equation, moment));
  }

  /// Where no boundary sets the level of the state, its start does.
  void choose_datum(Equation<Dim>& typical) const {
    if (!options_.initial || typical.boundary.has(Condition::value) ||
        typical.boundary.has(Condition::transfer) || typical.has_shift())
      return;
    const double start =
        frozen(*options_.initial, {medians_})(stated_.domain->cell(0, 0).centroid());
    if (std::isfinite(start)) typical.datum = start;
  }

  LevelTables tables(int level, double value_bytes, std::span<const double> parameters) {
    const Moment moment = parameters.empty() ? usual_ : Moment{parameters, usual_.time};
    std::shared_ptr<const Equation<Dim>> equation = typical_;
    if (!parameters.empty()) {
      const std::shared_ptr<Equation<Dim>> own = equation_at(moment);
      own->datum = typical_->datum;
      equation = own;
    }
    Tabulator<Dim> tabulator(stated_, equation, moment, level);
    LevelTables found = tabulator.tables(value_bytes);
    const std::lock_guard lock(mutex_);
    if (parameters.empty()) facts_.at(level) = tabulator.facts;
    return found;
  }

  std::vector<std::string> warnings(int level) {
    const std::lock_guard lock(mutex_);
    std::vector<std::string> all = typical_->warnings(level, facts_.at(level));
    add_time_warnings(stated_.equation, *stated_.domain, options_.time, medians_, level, all);
    return all;
  }

  [[nodiscard]] stepping::Outline sizes(int level) const {
    constexpr double least_tolerance = 1e-5, widest_log_unit = 40;
    const Domain<Dim>& domain = *stated_.domain;
    const Index field = options_.field_on_cells ? domain.cells(level) / stated_.simplices_in_a_cell
                                                : domain.nodes(level);
    stepping::Outline found{
        .nodes = domain.nodes(level),
        .inputs = typical_->medium.fields * std::min(field, too_many >> 2) + std::ssize(medians_),
        .outputs = outputs_,
        .has_loss = varies(stated_.equation.weight) != Varies::never ||
                    typical_->medium.weight.constant() != 0.0,
        .is_linear = true,
        .suits_float = options_.solver.tolerance >= least_tolerance &&
                       std::abs(typical_->log_unit) < widest_log_unit,
        .changes_shape = changes_shape_};
    for (std::size_t k = 0; k < outputs_.size(); ++k) {
      using stepping::Change;
      const Change kind = outputs_[k].affine ? Change::linear : Change::extreme;
      found.changes.insert(found.changes.end(), outputs_[k].entries,
                           stated_.equation.outputs[k].change ? kind : Change::none);
    }
    return found;
  }

  [[nodiscard]] Footprint footprint(int level, int lanes) const {
    const stepping::Outline outline = sizes(level);
    const auto nodes = static_cast<double>(outline.nodes);
    const auto cells = static_cast<double>(stated_.domain->cells(level));
    constexpr double edges = (1 << Dim) - 1, coarser = 1 + 1 / edges;
    const double value = lanes > 1 ? 4.0 * lanes : 8, misfit = outline.has_loss ? 1 : 0;
    const double wide = 8.0 * (medians_.empty() ? 1 : lanes);
    const double vectors =
        (edges + 1) * (1 + coarser) + 5 * coarser + 11 + 3 * misfit + (stated_.wells ? 0 : 3);
    const double evaluated = (4 + misfit * (edges + 2)) * nodes + (tables_ > 0 ? cells : 0);
    const double shared =
        (sizeof(LevelTables::Cell) + 8 * edges) * cells + coarser * (40 * edges + 20) * nodes +
        12 * (4 + tables_ + misfit * (edges + 2)) * nodes +
        (stated_.wells ? 0 : 24 * (2 * edges + 1) * nodes) +
        shared_afresh_ *
            std::min(Tabulated::Afresh::most_bytes, 16 * nodes * options_.time.stages(level));
    const double each = value * (vectors * nodes + static_cast<double>(outline.inputs) +
                                 stepping::marching_values(options_.time, level, outline, value)) +
                        wide * evaluated;
    return {each + (changes_shape_ ? shared : 0), shared};
  }

  Stated<Dim> stated_;
  const VaryingOptions<Dim>& options_;
  std::vector<double> medians_;
  Moment usual_;
  std::shared_ptr<const Equation<Dim>> typical_;
  std::vector<Output> outputs_;
  bool changes_shape_ = false;
  double tables_ = 0, shared_afresh_ = 0;  ///< For the footprint.
  std::mutex mutex_;
  std::array<StiffnessFacts, max_level + 1> facts_;
};

template <int Dim>
requires Dimension<Dim> Definition define(Stated<Dim> stated) {
  return Definer<Dim>::definition(std::make_shared<Definer<Dim>>(std::move(stated)));
}

#if defined(MLSGD_COMPILED)
extern template Definition define(Stated<1>);
extern template Definition define(Stated<2>);
extern template Definition define(Stated<3>);
#endif

MLSGD_ENTRY std::shared_ptr<const stepping::SteppedEquation> stepped(Definition definition);

}  // namespace mlsgd::detail::varied
