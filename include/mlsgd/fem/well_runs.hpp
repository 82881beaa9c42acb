#pragma once

#include <mlsgd/linalg/blocks/block.hpp>
#include <vector>

namespace mlsgd::detail {

/// A sparse nodal vector for each well, in runs of consecutive nodes.
template <std::floating_point Real>
class WellRuns {
 public:
  void append(Index well, Index node, double value) {
    if (value == 0) return;
    if (runs_.empty() || runs_.back().well != well || runs_.back().nodes.end != node)
      runs_.push_back({well, {node, node}});
    ++runs_.back().nodes.end;
    values_.push_back(static_cast<Real>(value));
  }

  /// Divides all by the largest size, which it returns.
  double normalise() {
    Real largest = 0;
    for (const Real value : values_) largest = std::max(largest, std::abs(value));
    for (Real& value : values_) value /= largest;
    return largest > 0 ? largest : 1;
  }

  /// nodal += factor × Σ rate × vector
  void add(const double* rates, double factor, double* nodal) const {
    const Real* value = values_.data();
    for (const Run& run : runs_) {
      const double rate = factor * rates[run.well];
      for (Index node = run.nodes.begin; node < run.nodes.end; ++node)
        nodal[node] += rate * *value++;
    }
  }

  /// Calls `visit(node, value)` for one well's vector.
  template <std::invocable<Index, double> Visit>
  void for_each(Index well, const Visit& visit) const {
    for (const Real* value = values_.data(); const Run& run : runs_) {
      for (Index k = 0; run.well == well && k < run.nodes.size(); ++k)
        visit(run.nodes.begin + k, value[k]);
      value += run.nodes.size();
    }
  }

  /// Calls `visit(well, node, value)` for all.
  template <std::invocable<Index, Index, double> Visit>
  void for_each_entry(const Visit& visit) const {
    for (const Real* value = values_.data(); const Run& run : runs_) {
      for (Index node = run.nodes.begin; node < run.nodes.end; ++node)
        visit(run.well, node, *value++);
    }
  }

  /// sums[well] += vector · nodal
  template <blocks::Number V>
  void project(const V* nodal, V* sums) const {
    const Real* value = values_.data();
    for (const Run& run : runs_) {
      V even{}, odd{};
      Index node = run.nodes.begin;
      for (; node + 1 < run.nodes.end; node += 2, value += 2) {
        even += blocks::all<V>(value[0]) * nodal[node];
        odd += blocks::all<V>(value[1]) * nodal[node + 1];
      }
      if (node < run.nodes.end) even += blocks::all<V>(*value++) * nodal[node];
      sums[run.well] += even + odd;
    }
  }

 private:
  struct Run {
    Index well;
    Range nodes;
  };

  std::vector<Run> runs_;
  std::vector<Real> values_;
};

}  // namespace mlsgd::detail
