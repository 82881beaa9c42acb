#include "commands/decision_summary.hpp"

#include "output/wording.hpp"

namespace mlsgd::program {
namespace {

std::string subject_of(const Constraint& asked) {
  return asked.output.empty() ? "the control's sum"
                              : fmt::format("\"{}\"", words::excerpt(asked.output));
}

std::string wells_summary(const Vector& rates, const Site& site) {
  constexpr Index most_listed = 20;
  const Index used = rates.size() - std::count(rates.data(), rates.data() + rates.size(), 0.0);
  std::string text =
      fmt::format("  {} of {} wells are in use, with a total rate of {:.5g}\n", used, rates.size(),
                  std::accumulate(rates.data(), rates.data() + rates.size(), 0.0));
  for (Index i = 0; i < rates.size() && used <= most_listed; ++i) {
    if (rates[i] == 0) continue;
    text += fmt::format("    {:<24}{:>10.5g}{}\n", words::excerpt(site.wells[i].name), rates[i],
                        rates[i] == site.wells[i].upper ? "  at its upper bound" : "");
  }
  return text;
}

std::string schedule_summary(const Vector& rates, const Site& site) {
  constexpr Index most_wells = 20, most_periods = 7;
  const Index wells = std::ssize(site.wells), shown = std::min(site.time.count(), most_periods);
  const auto row = [&](const std::string& name, const std::function<double(Index)>& in_period) {
    std::string text = fmt::format("    {:<14}", words::excerpt(name));
    for (Index p = 0; p < shown; ++p) text += fmt::format(" {:>8.4g}", in_period(p));
    return text + (shown < site.time.count() ? " ...\n" : "\n");
  };
  const std::vector<double> ends = site.time.bounds();
  std::string text = row("rates until", [&](Index p) { return ends[p + 1]; });
  for (Index i = 0; i < wells && wells <= most_wells; ++i)
    text += row(site.wells[i].name, [&](Index p) { return rates[p * wells + i]; });
  return text + row("all together", [&](Index p) { return rates.segment(p * wells, wells).sum(); });
}

/// Of the chance constraint that it keeps least often or, without one, the limit that it misses.
std::string comparison_summary(const Comparison& other, std::span<const Constraint> asked) {
  std::optional<std::size_t> weakest, missed;
  for (std::size_t c = 0; c < asked.size(); ++c) {
    const ConstraintResult& found = other.constraints[c];
    if (asked[c].probability && (!weakest || found.value < other.constraints[*weakest].value))
      weakest = c;
    if (!asked[c].output.empty() && found.excess.value > 2 * found.excess.standard_error)
      missed = missed.value_or(c);
  }
  std::string outcome = asked.empty() ? "" : " and keep the limits";
  if (missed)
    outcome = fmt::format(" and miss the limit on {} by {:.3g}", subject_of(asked[*missed]),
                          other.constraints[*missed].excess.value);
  if (weakest)
    outcome = fmt::format(" and keep {} within its limits {:.3g}% of the time",
                          subject_of(asked[*weakest]), 100 * other.constraints[*weakest].value);
  return fmt::format("\nThe design for the mean would give J = {}{}.\n",
                     with_error(other.objective.value, other.objective.standard_error), outcome);
}

}  // namespace

std::string constraints_summary(std::span<const ConstraintResult> found,
                                std::span<const Constraint> asked) {
  std::string text;
  for (std::size_t c = 0; c < found.size(); ++c) {
    const std::string value = with_error(found[c].value, found[c].standard_error),
                      subject = subject_of(asked[c]);
    text += asked[c].probability
                ? fmt::format("  {} keeps its limits with probability {}", subject, value)
            : asked[c].cvar ? fmt::format("  {} has a worst tail of {}", subject, value)
            : asked[c].output.empty()
                ? fmt::format("  {} is {}", subject, value)
                : fmt::format("  {} has a mean of {}{}", subject, value,
                              found[c].entries.size() > 1 ? " at its worst" : "");
    if (found[c].active && !std::isnan(found[c].multiplier))
      text +=
          fmt::format("; a unit of the limit is worth {:.3g} in J", std::abs(found[c].multiplier));
    text += '\n';
  }
  return text;
}

std::string decision_summary(const Result& result, std::span<const Constraint> asked,
                             const Site& site) {
  const auto of_rates = site.time.is_steady() ? wells_summary : schedule_summary;
  return (site.wells.empty() ? "" : of_rates(result.control.values, site)) +
         constraints_summary(result.constraints, asked) +
         (result.comparison ? comparison_summary(*result.comparison, asked) : "");
}

}  // namespace mlsgd::program
