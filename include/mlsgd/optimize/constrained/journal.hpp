#pragma once

#include <mlsgd/optimize/constrained/sampling.hpp>
#include <mlsgd/optimize/constrained/sqp.hpp>

namespace mlsgd::detail {

/// The tables of one large batch. They are filled in slices, between which a run can be saved.
class Tabulation {
 public:
  FigureTables tables;

  /// Goes on with what was begun at the same control, and then by the plan of that time.
  const SamplePlan& fill(Sampling& sampling, int level, const Vector& z, const SamplePlan& plan,
                         Batch batch) {
    if (!std::equal(at_.begin(), at_.end(), z.data(), z.data() + z.size())) {
      *this = {};
      at_.assign(z.data(), z.data() + z.size());
      plan_ = plan;
      tables.levels.resize(plan.counts.size());
    }
    tables.figures = batch.figures;
    sampling.work += work_;
    const Index slices = slices_of(plan_);
    const Index stride = *std::max_element(plan_.counts.begin(), plan_.counts.end()) / slices + 1;
    batch.coarsest = plan_.coarsest;
    batch.counts = plan_.counts;
    while (done_ < slices) {
      batch.first = done_ * stride;
      for (std::size_t l = 0; l < batch.counts.size(); ++l)
        batch.counts[l] = plan_.counts[l] * (done_ + 1) / slices - plan_.counts[l] * done_ / slices;
      Estimate slice = sampling.take(level, z, batch);
      for (std::size_t l = 0; l < batch.counts.size(); ++l) {
        const Index first = plan_.counts[l] * done_ / slices;
        insert(slice.levels[l].fine, first, plan_.counts[l], tables.levels[l].fine);
        insert(slice.levels[l].coarse, first, plan_.counts[l], tables.levels[l].coarse);
      }
      work_ += slice.work;
      ++done_;
      sampling.offer_to_save();
    }
    return plan_;
  }

  void visit(Archive& archive) {
    std::vector<double> counts(plan_.counts.begin(), plan_.counts.end());
    archive("at", at_);
    archive("counts", counts);
    archive("coarsest", plan_.coarsest);
    archive("planned", plan_.work);
    archive("full", plan_.full);
    archive("done", done_);
    archive("work", work_);
    plan_.counts.assign(counts.begin(), counts.end());
    tables.levels.resize(counts.size());
    for (std::size_t side = 0; side < 2 * counts.size(); ++side) {
      SampleFigures& table =
          side % 2 == 0 ? tables.levels[side / 2].fine : tables.levels[side / 2].coarse;
      archive(fmt::format("samples{}", side), table.samples);
      archive(fmt::format("values{}", side), table.values);
      archive(fmt::format("slopes{}", side), table.slopes);
    }
  }

 private:
  static Index slices_of(const SamplePlan& plan) {
    constexpr double least_work = 1e8, most_slices = 32;
    constexpr Index least_samples = 16;
    const Index fewest = *std::min_element(plan.counts.begin(), plan.counts.end());
    const auto by_work = static_cast<Index>(std::min(plan.work / least_work, most_slices));
    return std::max<Index>(std::min(by_work, fewest / least_samples), 1);
  }

  static void insert(SampleFigures& slice, Index first, Index samples, SampleFigures& whole) {
    if (slice.samples == samples) whole = std::exchange(slice, {});
    if (slice.samples == 0) return;
    whole.samples = samples;
    for (const auto part : {&SampleFigures::values, &SampleFigures::slopes}) {
      const Index rows = std::ssize(slice.*part) / slice.samples;
      (whole.*part).resize(rows * samples);
      for (Index row = 0; row < rows; ++row)
        std::copy_n(&(slice.*part)[row * slice.samples], slice.samples,
                    &(whole.*part)[row * samples + first]);
    }
  }

  std::vector<double> at_;
  SamplePlan plan_;
  Index done_ = 0;
  double work_ = 0;
};

/// What the round under way has paid samples for. A resumed run starts the round again, and gets
/// the same answers from here.
class Journal {
 public:
  Tabulation affine, measured;

  [[nodiscard]] bool is_replaying() const { return read_ < std::ssize(answers_); }

  /// What `evaluate` gives, from the record if that has it.
  RowValues answer(Sampling& sampling, const Vector& z, Index rows,
                   const std::function<RowValues()>& evaluate) {
    const Index length = 1 + z.size() + rows * (1 + z.size());
    if (read_ + length <= std::ssize(answers_) &&
        std::equal(z.data(), z.data() + z.size(), &answers_[read_ + 1])) {
      const double* next = &answers_[std::exchange(read_, read_ + length)];
      sampling.work += *next;
      RowValues found;
      for (Index r = 0; r < rows; ++r) {
        next += 1 + z.size();
        found.values.push_back(*next);
        found.slopes.push_back(dense::copy_of({next + 1, z.size()}));
      }
      return found;
    }

    const double before = sampling.work;
    RowValues found = evaluate();
    answers_.resize(read_);
    if (16 * static_cast<double>(read_ + length) > sampling.most_bytes()) return found;
    append(sampling.work - before, z);
    for (Index r = 0; r < rows; ++r) append(found.values[r], found.slopes[r]);
    read_ += length;
    sampling.offer_to_save();
    return found;
  }

  void visit(Archive& archive) {
    archive("affine", affine);
    archive("measured", measured);
    archive("answers", answers_);
  }

 private:
  void append(double number, const Vector& vector) {
    answers_.push_back(number);
    answers_.insert(answers_.end(), vector.data(), vector.data() + vector.size());
  }

  /// One after the other: the work and the control, then each row's value and slopes.
  std::vector<double> answers_;
  Index read_ = 0;
};

}  // namespace mlsgd::detail
