#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/pde/varying/tables.hpp>
#include <mlsgd/simd/math.hpp>

namespace mlsgd::detail::varied {

/// The equation's terms for some samples at one time. Each is found anew only when what it depends
/// on has changed.
template <Number V>
class SampleTerms {
  static constexpr int lanes = blocks::lanes_of<V>;

 public:
  /// It refers to the tables.
  explicit SampleTerms(const LevelTables& level)
      : tables(level),
        input(level.inputs),
        stiffness(level.shape.pattern, true),
        load(level.load),
        shift(level.shift),
        storage(level.storage),
        prescribed(level.prescribed),
        log_factors_(level.log_factors),
        parameters_(level.parameters * lanes) {}

  const LevelTables& tables;
  Buffer<V> input;
  std::array<Moment, lanes> moments{};
  blocks::Matrix<V, 1> stiffness;  ///< With the shift.
  Evaluated<V> load, shift, storage, prescribed;
  /// Counts the inputs, so that other tables can tell when theirs is old.
  Index inputs_taken = 0;

  void take_input() {
    const V* const given = input.data() + tables.inputs - tables.parameters;
    for (int lane = 0; lane < lanes; ++lane) {
      const auto own = std::span(parameters_).subspan(lane * tables.parameters, tables.parameters);
      for (Index k = 0; k < tables.parameters; ++k) own[k] = blocks::lane_of(given[k], lane);
      moments[lane].parameters = own;
    }
    ++inputs_taken;
  }

  /// What some tables were last evaluated for.
  class Stamp {
   public:
    /// Returns what has changed since the last call.
    Varies renew(const SampleTerms& terms) {
      const bool is_new = std::exchange(input_, terms.inputs_taken) != terms.inputs_taken;
      const bool has_moved = std::exchange(time_, terms.moments[0].time) != terms.moments[0].time;
      return is_new ? Varies::with_both : has_moved ? Varies::in_time : Varies::never;
    }

   private:
    Index input_ = -1;
    double time_ = 0;
  };

  /// Returns whether the stiffness or the storage has changed.
  bool move_to(double time) {
    for (Moment& moment : moments) moment.time = time;
    const Varies changed = stamp_.renew(*this);
    load.update(moments, changed);
    prescribed.update(moments, changed);
    const bool conducts = log_factors_.update(moments, changed) || changed == Varies::with_both;
    if (conducts) assemble();
    const bool shifts = shift.update(moments, changed);
    for (Index i = 0; shifts && i < tables.nodes; ++i) stiffness.sums[i].at[0] = shift[i];
    return storage.update(moments, changed) || conducts || shifts;
  }

 private:
  void assemble() {
    V* const below = stiffness.below[0].at;
    std::fill_n(below, stiffness.below.size(), V{});
    const V share = blocks::all<V>(1.0 / tables.corners);
    for (Index c = 0; c < std::ssize(tables.cells); ++c) {
      const LevelTables::Cell& cell = tables.cells[c];
      V factor{};
      for (int k = 0; k < tables.corners; ++k) factor += input[cell.inputs[k]];
      factor = share * factor + log_factors_[c];
      if constexpr (lanes > 1) {
        factor = simd::exp(factor);
      } else {
        factor = std::exp(factor);
      }
      for (int k = 0; k < cell.couplings; ++k)
        below[cell.edges[k]] -= factor * blocks::all<V>(cell.weights[k]);
    }
  }

  Evaluated<V> log_factors_;
  std::vector<double> parameters_;
  Stamp stamp_;
};

}  // namespace mlsgd::detail::varied
