#pragma once

#include <mlsgd/estimate/concepts.hpp>
#include <mlsgd/form/arguments.hpp>
#include <mlsgd/form/solver.hpp>
#include <tuple>

#if MLSGD_DEFINES_ENTRIES
#include <mlsgd/form/derived.hpp>
#endif

namespace mlsgd {

/// Makes the solvers of an equation that is given by its weak form (docs/forms.md). Each method
/// that states something returns a new form. `Controls` is the number of the control's values at a
/// node, or 0 for a few numbers, and `Sizes` are the unknowns' numbers of components.
template <int Dim, int Controls, int... Sizes>
class WeakForm {
  using Statement = detail::forms::Statement;
  using Source = detail::forms::Source;
  static constexpr int components = (Sizes + ...);
  static_assert(((Sizes >= 1) && ...) && components <= detail::blocks::most_components,
                "mlsgd: a form's unknowns have between 1 and 8 components in all");

 public:
  /// See `weak_form`. The control acts where the region is not 0.
  WeakForm(std::shared_ptr<const detail::forms::Geometry> geometry,
           detail::forms::ControlMap controls, const Function<Dim>& region,
           const FormOptions& options)
      : definition_{{.dimension = Dim,
                     .sizes = {Sizes...},
                     .own_components = components,
                     .control_components = Controls,
                     .options = options},
                    std::move(geometry),
                    std::move(controls),
                    &detail::blocks::make_solver<detail::simd::Floats, components>,
                    &detail::blocks::make_solver<double, components>} {
    *this = with_options(options);
    if (region.constant()) return;
    Statement& s = definition_.statement;
    inside_ = s.graph.make(detail::forms::Op::choose,
                           s.tabulated(detail::forms::data_of(region, "control: the region")),
                           s.graph.one, s.graph.zero);
  }

  /// Adds ∫ integrand(at, u, v, z) to the residual, which is 0 for all test functions v.
  template <std::copy_constructible Integrand>
  [[nodiscard]] WeakForm term(const form::Place& place, const Integrand& integrand) const {
    WeakForm next = changed(place);
    Statement& s = next.definition_.statement;
    const auto call = [&](const auto&... arguments) {
      constexpr bool fits = std::invocable<const Integrand&, decltype(arguments)...>;
      static_assert(fits,
                    "mlsgd: a term of an equation takes (auto at, auto u, auto v, auto z), unless "
                    "an error in its body is the cause");
      if constexpr (fits) {
        constexpr bool is_right =
            std::same_as<decltype(integrand(arguments...)), form::Scalar<Dim, 1>>;
        static_assert(is_right,
                      "mlsgd: a term of an equation returns one number that is linear in the test "
                      "function v");
        if constexpr (is_right) s.equation.push_back({place, integrand(arguments...).in(s)});
      }
    };
    call(form::At<Dim>(s), unknowns<0>(s), unknowns<1>(s), next.control());
    return next;
  }

  /// Adds ∫ integrand(at, u) or ∫ integrand(at, u, z) to the loss.
  template <std::copy_constructible Integrand>
  [[nodiscard]] WeakForm loss(const form::Place& place, const Integrand& integrand) const {
    WeakForm next = changed(place);
    next.record(0, place, integrand);
    return next;
  }
  template <std::copy_constructible Integrand>
  [[nodiscard]] WeakForm loss(const Integrand& integrand) const {
    return loss({}, integrand);
  }

  /// The same for an output, which constraints and the objective can name.
  template <std::copy_constructible Integrand>
  [[nodiscard]] WeakForm output(const std::string& name, const form::Place& place,
                                const Integrand& integrand) const {
    WeakForm next = changed(place);
    next.record(next.output_named(name), place, integrand);
    return next;
  }
  template <std::copy_constructible Integrand>
  [[nodiscard]] WeakForm output(const std::string& name, const Integrand& integrand) const {
    return output(name, {}, integrand);
  }

  /// An output that is the largest value(at, u) or value(at, u, z) at a place's nodes or, if that
  /// has a gradient, at the centres of its cells or facets.
  template <std::copy_constructible Value>
  [[nodiscard]] WeakForm largest(const std::string& name, const form::Place& place,
                                 const Value& value) const {
    return output(name, place, value).as_extreme(name, 1);
  }
  template <std::copy_constructible Value>
  [[nodiscard]] WeakForm largest(const std::string& name, const Value& value) const {
    return largest(name, {}, value);
  }

  /// The same for the least.
  template <std::copy_constructible Value>
  [[nodiscard]] WeakForm least(const std::string& name, const form::Place& place,
                               const Value& value) const {
    return output(name, place, value).as_extreme(name, -1);
  }
  template <std::copy_constructible Value>
  [[nodiscard]] WeakForm least(const std::string& name, const Value& value) const {
    return least(name, {}, value);
  }

  /// Adds to an output what flows out through a part on which a component is fixed: the residual
  /// of that part's nodes, negated.
  [[nodiscard]] WeakForm flow(const std::string& name, const std::string& part,
                              int component = 0) const {
    [[maybe_unused]] const std::uint32_t checked = mask_of(component);
    WeakForm next = changed(form::on(part));
    const std::size_t number = next.output_named(name);
    next.definition_.statement.functionals[number].outlets.push_back({part, component});
    return next;
  }

  /// Prescribes a value on a named part; on the whole boundary for the empty name. A later call
  /// overrules an earlier one.
  [[nodiscard]] WeakForm fix(const std::string& part = "", const Function<Dim>& value = 0.0,
                             const form::Selection& component = {}) const {
    [[maybe_unused]] const auto checked = definition_.geometry->nodes_on(0, part);
    return fixed({part, nullptr, detail::forms::data_of(value, "weak form: a fixed value"),
                  mask_of(component)});
  }

  /// The same at the nodes where a function is not 0.
  [[nodiscard]] WeakForm fix_where(const Function<Dim>& region, const Function<Dim>& value = 0.0,
                                   const form::Selection& component = {}) const {
    return fixed({"", detail::forms::data_of(region, "weak form: the region of fix_where"),
                  detail::forms::data_of(value, "weak form: a fixed value"), mask_of(component)});
  }

  /// The first guess of Newton's method.
  [[nodiscard]] WeakForm start(const Function<Dim>& value,
                               const form::Selection& component = {}) const {
    return giving(&Statement::starts, detail::forms::data_of(value, "weak form: the first guess"),
                  component);
  }

  /// Makes the equation transient (docs/time.md): terms may have `dt(u)` and `at.t`. The loss is
  /// integrated over time, and outputs are taken at each period's end.
  [[nodiscard]] WeakForm in_time(const Timeline& time) const {
    WeakForm next = changed();
    next.definition_.statement.time = detail::validated(time);
    return next;
  }

  /// The state at time 0. Without it, that is the steady state without control.
  [[nodiscard]] WeakForm initial(const Function<Dim>& value,
                                 const form::Selection& component = {}) const {
    return giving(&Statement::initials,
                  detail::forms::data_of(value, "weak form: the initial state"), component);
  }

  /// As `fix`, with a value that changes.
  [[nodiscard]] WeakForm fix_in_time(const std::string& part,
                                     std::function<double(const Point<Dim>&, double time)> value,
                                     const form::Selection& component = {}) const {
    WeakForm next = fix(
        part, [value](const Point<Dim>& x) { return value(x, 0); }, component);
    next.definition_.statement.fixed.back().in_time = [value = std::move(value)](const Point<3>& x,
                                                                                 double time) {
      return value(detail::narrowed<Dim>(x), time);
    };
    return next;
  }

  [[nodiscard]] WeakForm with_options(const FormOptions& options) const {
    require(options.tolerance >= 1e-13 && options.tolerance < 1,
            "weak form: the tolerance must be at least 1e-13 and below 1, got {}",
            options.tolerance);
    require(options.max_newton_steps >= 1, "weak form: max_newton_steps must be positive, got {}",
            options.max_newton_steps);
    WeakForm next = changed();
    next.definition_.statement.options = options;
    return next;
  }

  // See Factory, OffersPreconditioner and AdaptsTimeSteps.

  void adapt_to(detail::Demands demands) {
    demands_ = std::move(demands);
    grid_ = std::make_shared<GridCache>();
  }

  /// The same form on a coarser mesh, with these time steps.
  [[nodiscard, gnu::cold]] std::optional<Coarser<WeakForm>> coarser() const {
    auto below = definition_.geometry->coarser();
    if (!below) return {};
    WeakForm next = changed();
    next.definition_.geometry = below->solvers;
    next.definition_.controls = definition_.controls.on(*below);
    next.grid_->get(0, [&] { return grid(); });
    try {
      next.prepare(0, {});
    } catch (const InvalidInput&) {
      return {};  // Such as a point that lies outside the coarser mesh.
    }
    below->coarsening.state_components = components;
    return {{std::move(below->coarsening), std::move(next)}};
  }

  /// A sampler may give more than the form reads, so its parts could not be told from a whole.
  static constexpr bool needs_whole_inputs = true;
  [[nodiscard]] SteppedSolver make(const Placement& placement) const {
    return {derived(), grid(), placement};
  }
  [[nodiscard]] Index nodes(int level) const { return definition_.geometry->nodes(level); }
  [[nodiscard]] double work(int level) const {
    return static_cast<double>(nodes(level)) * grid()->stages(level);
  }
  [[nodiscard]] double slope_marches(bool /*forward*/, Index asked) const {
    return static_cast<double>(asked) *
           detail::stepping::ResponseCost::late_share(definition_.statement.time);
  }
  [[nodiscard]] int lanes(int /*level*/, Index samples = detail::simd::width) const {
    return samples > 1 && !definition_.needs_double() ? detail::simd::width : 1;
  }
  [[nodiscard]] int max_ranks(int level) const {
    using Subdomains = detail::blocks::Subdomains;
    return static_cast<int>(
        std::clamp<Index>(nodes(level) / Subdomains::least_nodes, 1, Subdomains::most));
  }
  void precondition(int level, const Team& team, double damping, In g, Out out) const {
    derived()->precondition(level, team, damping, g, out);
  }
  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const {
    return derived()->footprint(*grid(), level, lanes, ranks);
  }
  void prepare(int level, const Team& team) const { derived()->prepare(level, team); }
  [[nodiscard]] std::vector<std::string> warnings(int level) const {
    if (has_loss() || definition_.statement.functionals.size() > 1)
      return derived()->time_warnings(demands_, level);
    return {"The weak form has neither a loss nor an output, so its equation does not matter."};
  }
  [[nodiscard]] std::vector<Output> outputs() const {
    return grid()->outputs(derived()->outline(0).outputs);
  }
  /// See ShowsCandidates.
  [[nodiscard]] std::vector<Index> candidates(int level) const {
    return derived()->candidates(level);
  }
  [[nodiscard]] bool reads_input() const { return derived()->outline(0).inputs > 0; }
  [[nodiscard]] bool has_loss() const {
    return !definition_.statement.functionals[0].integrals.empty();
  }

 private:
  static constexpr const char* shared_name =
      "weak form: the extreme \"{}\" needs a name of its own";

  using Cache = detail::LazyLevels<std::shared_ptr<const detail::forms::Derived>>;

  [[nodiscard]] const std::shared_ptr<const detail::forms::Derived>& derived() const {
    return derived_->get(0, [&] { return detail::forms::derive(definition_); });
  }

  using TimeGrid = detail::stepping::TimeGrid;
  using GridCache = detail::LazyLevels<std::shared_ptr<const TimeGrid>>;

  [[nodiscard]] const std::shared_ptr<const TimeGrid>& grid() const {
    return grid_->get(
        0, [&] { return std::make_shared<const TimeGrid>(derived()->grid_for(demands_)); });
  }

  /// A copy, after a place has been looked for.
  [[nodiscard]] WeakForm changed(const form::Place& place = {}) const {
    [[maybe_unused]] const auto checked = definition_.geometry->entities(0, place);
    WeakForm next = *this;
    next.derived_ = std::make_shared<Cache>();
    next.grid_ = std::make_shared<GridCache>();
    return next;
  }

  /// Its place among the functionals. A new name gets one.
  std::size_t output_named(const std::string& name) {
    auto& all = definition_.statement.functionals;
    std::size_t number = 1;
    while (number < all.size() && all[number].name != name) ++number;
    if (number == all.size()) all.push_back({name});
    require(all[number].extreme == 0, shared_name, name);
    return number;
  }

  /// Of the output that has just been recorded.
  [[nodiscard]] WeakForm as_extreme(const std::string& name, int extreme) && {
    Statement& s = definition_.statement;
    detail::forms::Functional& own = s.functionals[output_named(name)];
    require(own.integrals.size() == 1 && own.outlets.empty(), shared_name, name);
    own.extreme = extreme;
    own.integrals[0].place = s.candidates_in(own.integrals[0].place, own.integrals[0].integrand);
    return std::move(*this);
  }

  [[nodiscard]] WeakForm fixed(detail::forms::Prescribed prescribed) const {
    WeakForm next = changed();
    next.definition_.statement.fixed.push_back(std::move(prescribed));
    return next;
  }

  [[nodiscard]] WeakForm giving(std::vector<detail::forms::Data> Statement::*list,
                                const detail::forms::Data& value,
                                const form::Selection& component) const {
    WeakForm next = changed();
    for (int c = 0; c < components; ++c) {
      if ((mask_of(component) >> c & 1) != 0) (next.definition_.statement.*list)[c] = value;
    }
    return next;
  }

  static std::uint32_t mask_of(const form::Selection& selection) {
    std::uint32_t mask = selection.components.empty() ? (1U << components) - 1 : 0;
    for (const int component : selection.components) {
      require(component >= 0 && component < components,
              "weak form: its unknowns have {} component(s), so there is no component {}",
              components, component);
      mask |= 1U << component;
    }
    return mask;
  }

  template <int Size, int Tests>
  static auto function(Statement& s, Source source, int first) {
    const auto entry = [&](int c) {
      return form::Scalar<Dim, Tests>(&s, s.graph.leaf({source, first + c}));
    };
    if constexpr (Size == 1) {
      return entry(0);
    } else {
      return detail::forms::tensor_of<Size>(entry);
    }
  }

  template <int Tests>
  static auto unknowns(Statement& s) {
    int next = 0;
    const auto take = [&](int size) { return std::exchange(next, next + size); };
    const std::tuple all{
        function<Sizes, Tests>(s, Tests == 0 ? Source::unknown : Source::test, take(Sizes))...};
    if constexpr (sizeof...(Sizes) == 1) {
      return std::get<0>(all);
    } else {
      return all;
    }
  }

  auto control() {
    Statement& s = definition_.statement;
    if constexpr (Controls == 0) {
      return form::Entries<Dim>(s, std::ssize(definition_.controls.weights(0)));
    } else {
      return form::Scalar<Dim>(&s, inside_) * function<Controls, 0>(s, Source::control, 0);
    }
  }

  template <std::copy_constructible Integrand>
  void record(std::size_t functional, const form::Place& place, const Integrand& integrand) {
    Statement& s = definition_.statement;
    const auto add = [&]<class Value>(const Value& value) {
      constexpr bool is_right =
          std::same_as<Value, form::Scalar<Dim>> || std::is_arithmetic_v<Value>;
      static_assert(is_right, "mlsgd: a loss or an output returns one number");
      if constexpr (is_right)
        s.functionals[functional].integrals.push_back({place, form::Scalar<Dim>(value).in(s)});
    };
    const form::At<Dim> at(s);
    const auto u = unknowns<0>(s);
    const auto z = control();
    const int curvatures = s.curvatures;
    if constexpr (std::invocable<const Integrand&, decltype(at), decltype(u), decltype(z)>) {
      add(integrand(at, u, z));
    } else if constexpr (std::invocable<const Integrand&, decltype(at), decltype(u)>) {
      add(integrand(at, u));
    } else {
      static_assert(sizeof(Integrand) == 0,
                    "mlsgd: a loss or an output takes (auto at, auto u), and perhaps auto z, "
                    "unless an error in its body is the cause");
    }
    require(s.curvatures == curvatures,
            "weak form: a loss or an output cannot have second derivatives, which are 0 in linear "
            "elements");
  }

  detail::forms::Definition definition_;
  detail::forms::Ref inside_ = detail::forms::Graph::one;
  detail::Demands demands_;
  std::shared_ptr<Cache> derived_ = std::make_shared<Cache>();
  std::shared_ptr<GridCache> grid_ = std::make_shared<GridCache>();
};

namespace detail {

/// A control space whose inner product is diagonal.
template <class Z>
concept WeightedControls = requires(const Z controls) {
  { controls.weights(0) } -> std::convertible_to<std::span<const double>>;
};

}  // namespace detail

namespace detail::forms {

template <int Controls, int... Sizes, MeshHierarchy M, WeightedControls Z>
auto empty_form(const M& mesh, const Z& controls, const FormOptions& options) {
  ControlMap map{Controls, [kept = std::make_shared<const Z>(controls)](int level) {
                   return kept->weights(level);
                 }};
  if constexpr (SpreadableControlSpace<Z>)
    map.partition = [controls](int level, int ranks) { return controls.partition(level, ranks); };
  const auto geometry = std::make_shared<const GeometryOf<M>>(mesh);
  Function<M::dimension> region = 1.0;
  if constexpr (Controls > 0 && std::derived_from<Z, Wells<M>>) {
    map.set_wells(std::get<AtWells<M::dimension>>(controls.action()), geometry);
  } else if constexpr (requires { controls.action(); }) {
    if (const auto* in = std::get_if<InRegion<M::dimension>>(&controls.action()))
      region = in->region;
  }
  if constexpr (sizeof...(Sizes) == 0) {
    return WeakForm<M::dimension, Controls, 1>(geometry, std::move(map), region, options);
  } else {
    return WeakForm<M::dimension, Controls, Sizes...>(geometry, std::move(map), region, options);
  }
}

}  // namespace detail::forms

/// The equation ∫ equation(at, u, v, z) = 0 for all v. The control z is the source of wells, or has
/// values at the nodes of `controls.mesh()`: one, or `Z::components` fields one after the other.
/// `Sizes` are the unknowns': none for one number, `<2>` for a vector, `<1, 1>` for two numbers.
template <int... Sizes, detail::WeightedControls Z, std::copy_constructible Equation>
auto weak_form(const Z& controls, const Equation& equation, const FormOptions& options = {}) {
  constexpr int at_a_node = [] {
    if constexpr (requires { Z::components; }) return Z::components;
    return 1;
  }();
  return detail::forms::empty_form<at_a_node, Sizes...>(controls.mesh(), controls, options)
      .term({}, equation);
}

/// The same for a control that is a few numbers z[0], z[1] and so on.
template <int... Sizes, MeshHierarchy M, detail::WeightedControls Z,
          std::copy_constructible Equation>
auto weak_form(const M& mesh, const Z& controls, const Equation& equation,
               const FormOptions& options = {}) {
  return detail::forms::empty_form<0, Sizes...>(mesh, controls, options).term({}, equation);
}

}  // namespace mlsgd
