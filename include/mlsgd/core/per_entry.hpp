#pragma once

#include <initializer_list>
#include <utility>
#include <vector>

namespace mlsgd {

/// An option that is one number for all entries, or one for each: `0` or `{0, 0, 1}`.
struct PerEntry {
  PerEntry(double all) : values{all} {}
  PerEntry(std::initializer_list<double> each) : values(each) {}
  PerEntry(std::vector<double> each) : values(std::move(each)) {}

  std::vector<double> values;
};

}  // namespace mlsgd
