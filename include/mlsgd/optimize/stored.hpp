#pragma once

#include <mlsgd/estimate/any_estimator.hpp>
#include <mlsgd/optimize/result.hpp>

// The parts of a checkpoint that belong to no method.

namespace mlsgd::detail {

/// One field of every row, as one record.
template <class Row, class T>
requires std::is_arithmetic_v<T>
void visit_column(Archive& archive, const char* name, std::vector<Row>& rows, T Row::*field) {
  std::vector<double> values(rows.size());
  for (std::size_t i = 0; i < rows.size(); ++i) values[i] = static_cast<double>(rows[i].*field);
  archive(name, values);
  rows.resize(values.size());
  for (std::size_t i = 0; i < rows.size(); ++i) rows[i].*field = static_cast<T>(values[i]);
}

inline void visit_counts(Archive& archive, const char* name, std::vector<Index>& counts) {
  std::vector<double> values(counts.begin(), counts.end());
  archive(name, values);
  counts.assign(values.begin(), values.end());
}

/// What a schedule sets of a batch.
inline void visit_batch(Archive& archive, Batch& batch) {
  archive("batch.coarsest", batch.coarsest);
  visit_counts(archive, "batch.counts", batch.counts);
  visit_counts(archive, "batch.points_used", batch.points_used);
  visit_column(archive, "batch.gain", batch.blends, &Blend::gain);
  visit_column(archive, "batch.sharpening", batch.blends, &Blend::sharpening);
  visit_column(archive, "batch.variance_factor", batch.blends, &Blend::variance_factor);
}

/// The records of the steps. Where they would outgrow their share of the memory budget, every other
/// one is dropped; the first and the last always stay.
class History {
 public:
  explicit History(double memory) : memory_(memory) {}

  /// With the copy that a growing vector or a checkpoint makes.
  [[nodiscard]] double most_bytes() const {
    return static_cast<double>(3 * sizeof(StepRecord) * std::max(rows_.size(), least_rows));
  }
  [[nodiscard]] const StepRecord* last() const { return rows_.empty() ? nullptr : &rows_.back(); }
  [[nodiscard]] std::vector<StepRecord>& rows() { return rows_; }
  [[nodiscard]] bool thinned() const {
    return !rows_.empty() && rows_.back().step > std::ssize(rows_);
  }

  void add(const StepRecord& record) {
    constexpr double memory_share = 0.05;
    Index stride = rows_.size() > 2 ? rows_[1].step - rows_[0].step : 1;
    if (rows_.size() > least_rows && most_bytes() > memory_share * memory_) {
      stride *= 2;
      std::erase_if(rows_, [&](const StepRecord& row) { return (row.step - 1) % stride != 0; });
    }
    if (stride > 1 && (rows_.back().step - 1) % stride != 0) rows_.pop_back();
    rows_.push_back(record);
  }

  void visit(Archive& archive) {
    visit_column(archive, "history.step", rows_, &StepRecord::step);
    visit_column(archive, "history.seconds", rows_, &StepRecord::seconds);
    visit_column(archive, "history.work", rows_, &StepRecord::work);
    visit_column(archive, "history.objective", rows_, &StepRecord::objective);
    visit_column(archive, "history.objective_error", rows_, &StepRecord::objective_error);
    visit_column(archive, "history.gradient_norm", rows_, &StepRecord::gradient_norm);
    visit_column(archive, "history.gradient_error", rows_, &StepRecord::gradient_error);
    visit_column(archive, "history.step_size", rows_, &StepRecord::step_size);
    visit_column(archive, "history.finest_level", rows_, &StepRecord::finest_level);
  }

 private:
  static constexpr std::size_t least_rows = 1024;

  double memory_;
  std::vector<StepRecord> rows_;
};

/// Figures of one fixed sample, by which a checkpoint of another problem is told apart. At the zero
/// control a sample feels little of the problem, so there is a second control that is not special.
class Signature {
 public:
  Signature(const AnyEstimator& estimator, std::uint64_t seed) {
    const AnyControls& controls = estimator.controls();
    const Batch batch{.seed = seed, .step = -1, .purpose = Purpose::probing, .counts = {1}};
    const auto uneven = [&](double size) {
      Vector z = controls.zero(0);
      for (Index i = 0; i < z.size(); ++i)
        z[i] = size * (1.5 + std::sin(static_cast<double>(controls.part(0).begin + i)));
      controls.project(0, z);
      return z;
    };
    const Estimate seen = estimator.estimate({0, uneven(0)}, batch);
    const double slope = controls.norm(0, seen.gradient);
    at_zero_ = {static_cast<double>(controls.size(0)), estimator.cost(), seen.objective, slope,
                Noise({.seed = seed}, 0).normal(0)};

    const AnyRisk& risk = estimator.risk();
    elsewhere_ = {controls.norm(0, uneven(1e100)), controls.norm(0, uneven(-1e100)),
                  risk(-seen.objective / 8, 0).slope, risk(seen.objective / 8, 0).slope,
                  estimator.facts(0).nodes};
    // This far, the loss changes by about its own size.
    const double reach = std::abs(seen.objective) / slope / controls.norm(0, uneven(1));
    try {
      const Iterate x{0, uneven(reach > 0 && reach < unlimited ? reach : 1)};
      const Estimate there = estimator.estimate(x, batch);
      elsewhere_.insert(elsewhere_.end(),
                        {there.objective, controls.norm(0, there.gradient),
                         controls.norm(0, dense::plus(there.gradient, -1, seen.gradient)),
                         controls.norm(0, dense::plus(there.gradient, 1, seen.gradient))});
    } catch (const ComputationFailed&) {
      // Other settings of a solver may succeed there, so only what both have is compared.
    }
  }

  void visit(Archive& archive) const {
    // Before format 3, time steps and thin features were discretised otherwise.
    const bool is_older = archive.lacks("signature_is_current");
    if (bool is_current = true; !is_older) archive("signature_is_current", is_current);
    compare(archive, "signature", at_zero_, is_older ? Range{2, 4} : Range{});
    if (!archive.lacks("signature_elsewhere"))
      compare(archive, "signature_elsewhere", elsewhere_, is_older ? Range{2, 9} : Range{});
  }

 private:
  /// Another processor rounds otherwise, so the figures need only be close.
  static void compare(Archive& archive, const char* name, const std::vector<double>& own,
                      Range exempt) {
    constexpr std::size_t least_figures = 5;
    std::vector<double> stored = own;
    archive(name, stored);
    const std::size_t common = std::min(stored.size(), own.size());
    for (Index k = exempt.begin; k < std::min<Index>(exempt.end, common); ++k) stored[k] = own[k];
    const auto alike = [](double a, double b) { return !(std::abs(a - b) > 1e-2 * std::abs(a)); };
    require(common >= least_figures &&
                std::equal(own.data(), own.data() + common, stored.data(), alike),
            "it belongs to another problem or seed");
  }

  std::vector<double> at_zero_;
  std::vector<double> elsewhere_;
};

}  // namespace mlsgd::detail
