// What a model needs that does not depend on its mesh, and so is compiled once.

#include "model/parts.hpp"

#include <mlsgd/controls/per_period.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/fields/independent.hpp>
#include <mlsgd/fields/joined.hpp>
#include <mlsgd/fields/parameters.hpp>

namespace mlsgd::program {

AnySamplers all_inputs(std::vector<AnySamplers> fields, const std::vector<Parameter>& list) {
  AnySamplers together = IndependentFields<AnySamplers>(std::move(fields));
  return list.empty() ? together : AnySamplers(joined(together, parameters(list)));
}

AnyControls per_period(std::vector<AnyControls> each, const Timeline& time) {
  return time.is_steady() ? each[0] : AnyControls(PerPeriod(std::move(each), time));
}

Coefficients per_period(std::vector<Coefficients> each, const AnyControls& one,
                        const Timeline& time, bool integrated) {
  if (time.is_steady()) return each[0];
  return [each = std::move(each), one, time, integrated](int level) {
    const Index size = one.size(level);
    Vector all(size * time.count()), own;
    for (Index period = 0; period < time.count(); ++period) {
      const Coefficients& given = each[period % each.size()];
      if (given.of_level && period < std::ssize(each)) own = given.of_level(level);
      for (Index i = 0; i < size; ++i)
        all[period * size + i] =
            (given.of_level ? own[i] : given.values[(period * size + i) % given.values.size()]) /
            (integrated ? 1 : time.periods[period]);
    }
    return all;
  };
}

PerEntry per_period(const PerEntry& limits, Index rows, Index entries, const Timeline& time) {
  const std::vector<double>& given = limits.values;
  const Index size = std::ssize(given), periods = time.count();
  if (time.is_steady() || size == 1) return limits;
  if (rows == 0) {
    require(size != entries || size != periods ||
                std::count(given.begin(), given.end(), given[0]) == size,
            "there are {} points and as many periods, so its list could go by either. Write "
            "[[a, b, ...]] for the points, or [[a], [b], ...] for the periods",
            size);
    if (size != entries && size != periods) return limits;
    rows = size == entries ? 1 : periods;
  }
  // A column or a row that can only be the other counts as that.
  if (entries != periods && (rows == 1 || rows == size) && (size == entries || size == periods))
    rows = size == entries ? 1 : periods;
  const Index columns = size / rows;
  require((rows == 1 || rows == periods) && (columns == 1 || columns == entries),
          "has {} lists of {}, but needs one for each of the {} periods, with {} entries", rows,
          columns, periods, entries);
  std::vector<double> all(entries * periods);
  for (Index k = 0; k < std::ssize(all); ++k)
    all[k] = given[k / entries % rows * columns + k % entries % columns];
  return all;
}

AnyEstimator estimator_of(const AnyControls& controls, const AnySamplers& inputs,
                          const Diffusion& solvers, const ProblemOptions& options,
                          const EstimatorOptions& resources, const AnyRisk& risk) {
  return Multilevel(Problem(controls, inputs, solvers, options), resources, risk);
}

}  // namespace mlsgd::program
