#pragma once

#include <mlsgd/optimize/constrained/sqp.hpp>
#include <mlsgd/optimize/sampling.hpp>

namespace mlsgd::detail {

/// The tables of one large batch. They are filled in slices, between which a run can be saved.
class Tabulation {
 public:
  FigureTables tables;

  static constexpr Index least_samples = 16;

  /// Goes on with what was begun at the same control, and then by the plan of that time. With
  /// `rows`, the tables hold each row's number in place of the figures.
  const SamplePlan& fill(Sampling& sampling, int level, const Vector& z, const SamplePlan& plan,
                         Batch batch, std::span<const Row> rows = {}) {
    if (!std::equal(at_.begin(), at_.end(), z.data(), z.data() + z.size())) {
      *this = {};
      at_.assign(z.data(), z.data() + z.size());
      plan_ = plan;
      tables.levels.resize(plan.counts.size());
    }
    tables.figures = batch.figures;
    sampling.work += work_;
    batch.coarsest = plan_.coarsest;
    const auto fitting =
        static_cast<Index>(sampling.most_bytes() / 16 / static_cast<double>(batch.figures.size())) +
        1;
    while (term_ < std::ssize(plan_.counts)) {
      const int own = plan_.coarsest + static_cast<int>(term_);
      const Index count = plan_.counts[term_];
      const Index end =
          std::min(count, done_ + std::min(sampling.samples_in_a_slice(batch, own), fitting));
      const double before = sampling.work;
      LevelEstimate slice = sampling.take_slice(level, z, batch, own, {done_, end});
      for (const auto side : {&LevelEstimate::fine, &LevelEstimate::coarse}) {
        if (!rows.empty()) slice.*side = numbers_of(rows, slice.*side);
        insert(slice.*side, done_, count, tables.levels[term_].*side);
      }
      work_ += sampling.work - before;
      done_ = end < count ? end : 0;
      term_ += end < count ? 0 : 1;
      sampling.offer_to_save();
    }
    return plan_;
  }

  /// Of the row with this place among those given.
  [[nodiscard]] std::vector<LevelNumbers> numbers(Index place) const {
    const auto of = [&](const SampleFigures& side) {
      return dense::copy_of({side.of(place).data(), side.samples});
    };
    std::vector<LevelNumbers> all;
    all.reserve(tables.levels.size());
    for (const LevelEstimate& level : tables.levels)
      all.push_back({of(level.fine), of(level.coarse)});
    return all;
  }

  void visit(Archive& archive) {
    std::vector<double> counts(plan_.counts.begin(), plan_.counts.end());
    archive("at", at_);
    archive("counts", counts);
    archive("coarsest", plan_.coarsest);
    archive("planned", plan_.work);
    archive("full", plan_.full);
    archive("slices", term_);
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
  [[nodiscard]] SampleFigures numbers_of(std::span<const Row> rows,
                                         const SampleFigures& side) const {
    SampleFigures found{side.samples};
    for (const Row& row : rows) {
      const Vector x = row.numbers(tables, side);
      found.values.insert(found.values.end(), x.data(), x.data() + x.size());
    }
    return found;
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
  Index term_ = 0, done_ = 0;  ///< The term under way, and its samples so far.
  double work_ = 0;
};

/// What the round under way has paid samples for. A resumed run starts the round again, and gets
/// the same answers from here.
class Journal {
 public:
  Tabulation affine, measured;
  std::vector<double> scores;  ///< Of each row: see Telescoped.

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
    if (!archive.lacks("scores")) archive("scores", scores);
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
