#pragma once

#include <algorithm>
#include <mlsgd/mesh/function.hpp>
#include <span>
#include <vector>

// Data that depend on uncertain parameters or on time, beside the position (docs/site.md).
namespace mlsgd {

/// One sample at one time.
struct Moment {
  std::span<const double> parameters{};
  double time = 0;
};

/// What data depend on. Saying less than `with_both` saves work.
enum class Varies : std::uint8_t { never, with_parameters, in_time, with_both };

constexpr Varies operator|(Varies a, Varies b) {
  return static_cast<Varies>(static_cast<int>(a) | static_cast<int>(b));
}
namespace detail {

constexpr bool overlap(Varies a, Varies b) {
  return (static_cast<int>(a) & static_cast<int>(b)) != 0;
}

/// Where to look for signals.
struct Probes {
  std::vector<Point<3>> places{};
  Extent<3> extent{};  ///< Of all places that count.
};

/// A datum at one place, as time goes by.
struct Signal {
  std::function<double(double time)> value;
  /// Optional: whether it has no jump, no kink and no feature much shorter than that span.
  std::function<bool(double from, double to)> is_smooth{};
  std::string name{};
};

}  // namespace detail

using MomentFactor = std::function<double(const Moment&)>;

/// factor × shape, whose shape is integrated once for each level. All are called from many threads.
template <int Dim>
struct VaryingTerm {
  MomentFactor factor{};  ///< Without it, 1.
  Function<Dim> shape = 1.0;
  Varies varies = factor ? Varies::with_both : Varies::never;
  /// In place of both, for a term that is no such product. It is integrated for each moment.
  std::function<Function<Dim>(const Moment&)> whole{};
  /// For the library's own use: what a formula does in time, at these places and beyond.
  std::function<std::vector<detail::Signal>(std::span<const double> parameters,
                                            const detail::Probes& probes)>
      signals{};

  [[nodiscard]] Function<Dim> shape_at(const Moment& moment) const {
    return whole ? whole(moment) : shape;
  }
};

/// A sum of terms.
template <int Dim>
struct Variation {
  std::vector<VaryingTerm<Dim>> terms;
};

template <int Dim>
requires Dimension<Dim> Varies varies(const Function<Dim>& function) {
  Varies all = Varies::never;
  if (const auto& variation = function.traits().variation) {
    for (const VaryingTerm<Dim>& term : variation->terms) all = all | term.varies;
  }
  return all;
}

/// The sum of the terms, for `varying_diffusion`. Whatever else asks for its value gets an error.
template <int Dim>
requires Dimension<Dim> Function<Dim> varying(std::vector<VaryingTerm<Dim>> terms,
                                              const std::string& name = "a function") {
  const Function<Dim> refusal = [name](const Point<Dim>&) -> double {
    fail("{} depends on parameters or on time, where it must be fixed", name);
  };
  return refusal.with(
      {.name = name,
       .variation = std::make_shared<const Variation<Dim>>(Variation<Dim>{std::move(terms)})});
}

/// The same for any function of the position and the moment. It is taken to be smooth.
template <int Dim, std::invocable<const Point<Dim>&, const Moment&> F>
Function<Dim> varying(F function, Varies with = Varies::with_both) {
  const auto whole = [function = std::move(function)](const Moment& moment) {
    return Function<Dim>([=, time = moment.time,
                          kept = std::vector(moment.parameters.begin(), moment.parameters.end())](
                             const Point<Dim>& x) {
             return function(x, Moment{kept, time});
           })
        .smooth();
  };
  return varying<Dim>({{.varies = with, .whole = whole}});
}

/// The function of position that it is at one moment.
template <int Dim>
requires Dimension<Dim> Function<Dim> frozen(const Function<Dim>& function, const Moment& moment) {
  if (!function.traits().variation) return function;
  using Shapes = std::vector<std::pair<double, Function<Dim>>>;
  const auto shapes = std::make_shared<Shapes>();
  double constant = 0;
  for (const VaryingTerm<Dim>& term : function.traits().variation->terms) {
    const double factor = term.factor ? term.factor(moment) : 1;
    const Function<Dim> shape = term.shape_at(moment);
    if (const std::optional<double> value = shape.constant()) {
      constant += factor * *value;
    } else {
      shapes->emplace_back(factor, shape);
    }
  }
  FunctionTraits<Dim> traits{.name = function.traits().name, .axes = function.traits().axes};
  if (shapes->empty()) return Function<Dim>(constant).with(std::move(traits));
  traits.is_fleeting = true;
  const auto tells = [](const auto& part) { return part.second.traits().smooth_in != nullptr; };
  if (std::all_of(shapes->begin(), shapes->end(), tells)) {
    traits.smooth_in = [shapes](const Extent<Dim>& box) {
      return std::all_of(shapes->begin(), shapes->end(),
                         [&](const auto& part) { return part.second.traits().smooth_in(box); });
    };
  }
  return Function<Dim>([shapes, constant](const Point<Dim>& x) {
           double sum = constant;
           for (const auto& [factor, shape] : *shapes) {
             // A factor need not be a number where its shape is 0.
             if (const double value = shape(x); value != 0) sum += factor * value;
           }
           return sum;
         })
      .with(std::move(traits));
}

}  // namespace mlsgd
