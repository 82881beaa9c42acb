#pragma once

#include <mlsgd/core/errors.hpp>
#include <mlsgd/estimate/any_controls.hpp>

// Users hand in and get back whole controls, while a run holds them spread over its ranks.
namespace mlsgd::detail {

inline void require_whole(const AnyControls& controls, const Vector& whole, int level) {
  require(level >= 0 && level <= max_level && whole.size() == controls.size(level),
          "the control has {} entries, which is not the size of level {}", whole.size(), level);
  require(dense::all_finite(whole), "the control holds a value that is not finite");
}

/// This rank's part of a whole control, on level `to`.
inline Vector own_part(const AnyControls& controls, const Vector& whole, int level, int to) {
  require_whole(controls, whole, level);
  const Range part = controls.part(level);
  return controls.transfer(dense::copy_of({whole.data() + part.begin, part.size()}), level, to);
}

/// The whole control: on every rank if it is small beside a rank's `memory`, and else on the first.
inline Vector whole_of(const AnyControls& controls, Vector own, int level, double memory) {
  const Team& team = controls.team();
  if (team.size() == 1) return own;
  const Index size = controls.size(level);
  if (8 * sizeof(double) * static_cast<double>(size) <= memory) return controls.gather(level, own);
  Partition only_first(static_cast<std::size_t>(team.size()));
  only_first[0] = {0, size};
  Vector whole(only_first[team.rank()].size());
  redistribute(team, controls.partition(level, team.size()), only_first, own.data(), whole.data());
  return whole;
}

}  // namespace mlsgd::detail
