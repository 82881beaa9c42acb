#pragma once

#include <mlsgd/estimate/figures/control_terms.hpp>
#include <mlsgd/optimize/constrained/journal.hpp>

namespace mlsgd::detail {

/// How the rows' slopes are found. A few controls keep each sample's own, so that an affine figure
/// needs no further solve. A field takes an adjoint for each row, and so do controls whose slopes
/// would leave room for too few samples.
struct SlopeMethod {
  SlopeMethod(const Goal& goal, const AnyEstimator& estimator, double most_bytes) {
    constexpr Index most_kept_entries = 1000;
    constexpr double enough_samples = 1000, few_rows = 4;
    const AnyControls& controls = estimator.controls();
    const auto rows = static_cast<double>(
        std::count_if(goal.rows.begin(), goal.rows.end(), std::mem_fn(&Row::is_sampled)));
    is_small =
        are_parameters(controls) && !controls.can_spread() && controls.size(0) <= most_kept_entries;
    const double bytes = 8 * static_cast<double>(controls.size(0) * std::ssize(goal.figures));
    keeps = is_small && (rows > few_rows || enough_samples * bytes <= most_bytes);
    for (const Index figure : goal.figures)
      (keeps && goal.is_affine(figure) ? affine : moving).push_back(figure);
    const auto solves = [&](const std::vector<Index>& figures) {
      return figures.empty()
                 ? 0
                 : estimator.services()->solves({.quantity = Quantity::slopes, .figures = figures});
    };
    solves_once = solves(affine);
    solves_each_time = keeps ? solves(moving) : 2 * rows + (rows > 0 ? 1 : 0);
    numbers = static_cast<double>(goal.figures.size()) *
                  (keeps ? 2 + static_cast<double>(controls.size(0)) : 1) +
              4;
  }

  bool is_small;  ///< The control is a few numbers, the same on all levels.
  bool keeps;
  std::vector<Index> affine, moving;
  double solves_once, solves_each_time;
  double numbers;  ///< That one side of a sample takes in memory.
};

/// The rows of a Goal on one fixed multilevel batch. It refers to all its arguments.
class SampleAverage {
 public:
  /// The journal holds the affine figures and their slopes at `origin`.
  SampleAverage(const Goal& goal, const ControlTerms& terms, const SlopeMethod& method,
                Sampling& sampling, const AnyControls& controls, int level, Batch batch,
                Journal& journal, Vector origin)
      : goal_(goal),
        terms_(terms),
        method_(method),
        sampling_(sampling),
        controls_(controls),
        level_(level),
        batch_(std::move(batch)),
        affine_(journal.affine.tables),
        origin_(std::move(origin)),
        scores_(journal.scores) {
    scores_.resize(goal.rows.size(), unknown);
  }

  RowValues operator()(const Vector& z) {
    if (!goal_.figures.empty()) move_to(z);
    RowValues found;
    for (const Row& row : goal_.rows) {
      Vector& slopes = found.slopes.emplace_back(dense::filled(z.size(), 0));
      double& value = found.values.emplace_back(row.constraint < 0 ? terms_.cost(z, slopes) : 0);
      if (row.of_control) {
        slopes = dense::scaled(row.terms[0].sign, terms_.sum(row.constraint, row.terms[0].entry));
        value = dense::dot(slopes, z) - row.terms[0].sign * row.terms[0].limit;
      } else if (row.is_sampled()) {
        value += add_sampled(row, z, slopes);
      }
    }
    return found;
  }

 private:
  /// What each sample on one side of a level's term weighs in a row, and by which of its terms.
  struct Pull {
    Vector weights;
    std::vector<std::int32_t> worst;
  };

  /// Sides are counted from 0: the fine and the coarse one of each level.
  template <class Tables>
  requires std::same_as<std::remove_const_t<Tables>, FigureTables>
  static auto& side_of(Tables& tables, std::size_t side) {
    return side % 2 == 0 ? tables.levels[side / 2].fine : tables.levels[side / 2].coarse;
  }
  [[nodiscard]] std::size_t sides() const { return 2 * batch_.counts.size(); }

  void move_to(const Vector& z) {
    if (!method_.keeps) {
      current_ = sampling_.tabulate(level_, z, batch_, goal_.figures);
      return;
    }
    moving_ = {};
    if (!method_.moving.empty())
      moving_ = sampling_.tabulate(level_, z, batch_, method_.moving, Quantity::slopes);

    const Vector way = dense::plus(z, -1, origin_);
    current_.figures = goal_.figures;
    current_.levels.resize(batch_.counts.size());
    for (std::size_t side = 0; side < sides(); ++side) {
      SampleFigures& table = side_of(current_, side);
      table.samples = side == 1 ? 0 : batch_.counts[side / 2];
      table.values.resize(table.samples * goal_.figures.size());
      for (Index k = 0; k < std::ssize(goal_.figures) && table.samples > 0; ++k) {
        const Index figure = goal_.figures[k];
        const FigureTables& source = source_of(figure);
        const dense::Write values{&table.values[k * table.samples], table.samples};
        std::copy_n(side_of(source, side).of(source.place_of(figure)).data(), table.samples,
                    values.data);
        const double* const slopes = slopes_of(figure, side, z.size());
        if (&source != &affine_) continue;
        if (table.samples == 1) values.data[0] += dense::dot(way, {slopes, way.size()});
        for (Index i = 0; table.samples > 1 && i < way.size(); ++i) {
          if (way[i] != 0) dense::add(values, way[i], {slopes + i * table.samples, table.samples});
        }
      }
    }
  }

  [[nodiscard]] const FigureTables& source_of(Index figure) const {
    return goal_.is_affine(figure) ? affine_ : moving_;
  }

  [[nodiscard]] const double* slopes_of(Index figure, std::size_t side, Index entries) const {
    const FigureTables& source = source_of(figure);
    const SampleFigures& table = side_of(source, side);
    return table.slopes.data() + source.place_of(figure) * entries * table.samples;
  }

  /// Returns the row's value.
  double add_sampled(const Row& row, const Vector& z, Vector& slopes) {
    std::vector<Pull> pulls(sides());
    std::vector<LevelNumbers> numbers;
    for (std::size_t side = 0; side < sides(); side += 2) {
      numbers.push_back(
          {row.numbers(current_, side_of(current_, side), &pulls[side].worst),
           row.numbers(current_, side_of(current_, side + 1), &pulls[side + 1].worst)});
    }
    double& score = scores_[&row - goal_.rows.data()];
    Telescoped sum(numbers, row.summary, false, score);
    score = sum.score;
    for (std::size_t side = 0; side < sides(); ++side)
      pulls[side].weights = std::move(side % 2 == 0 ? sum.terms[side / 2].fine_weights
                                                    : sum.terms[side / 2].coarse_weights);

    if (!method_.keeps) {
      dense::add(slopes, 1, by_adjoints(row, pulls, z));
    } else {
      for (std::size_t side = 0; side < sides(); ++side) add_kept(row, pulls[side], side, slopes);
    }
    return sum.value;
  }

  void add_kept(const Row& row, const Pull& pull, std::size_t side, Vector& slopes) const {
    const Index samples = pull.weights.size();
    std::vector<std::vector<Index>> samples_of(row.terms.size());
    const bool all_count = row.adds || row.terms.size() == 1;
    for (Index s = 0; !all_count && s < samples; ++s) {
      if (pull.weights[s] != 0) samples_of[pull.worst[s]].push_back(s);
    }
    for (std::size_t t = 0; t < row.terms.size() && samples > 0; ++t) {
      if (!all_count && samples_of[t].empty()) continue;
      const double* of_entry = slopes_of(row.terms[t].figure, side, slopes.size());
      const double sign = side % 2 == 0 ? row.terms[t].sign : -row.terms[t].sign;
      if (samples == 1) dense::add(slopes, sign * pull.weights[0], {of_entry, slopes.size()});
      for (Index i = 0; samples > 1 && i < slopes.size(); ++i, of_entry += samples) {
        double sum = all_count ? dense::dot(pull.weights, {of_entry, samples}) : 0;
        for (const Index s : samples_of[t]) sum += pull.weights[s] * of_entry[s];
        slopes[i] += sign * sum;
      }
    }
  }

  Vector by_adjoints(const Row& row, const std::vector<Pull>& pulls, const Vector& z) {
    Batch batch = batch_;
    std::vector<Index> places;
    for (const Row::Term& term : row.terms) {
      if (batch.figures.empty() || batch.figures.back() != term.figure)
        batch.figures.push_back(term.figure);
      places.push_back(std::ssize(batch.figures) - 1);
    }
    batch.pull = [&](int level, bool coarse, Index sample, std::span<double> weights) {
      const Pull& pull = pulls[2 * (level - batch_.coarsest) + (coarse ? 1 : 0)];
      for (Index t = row.adds ? 0 : pull.worst[sample];
           t < (row.adds ? std::ssize(places) : pull.worst[sample] + 1); ++t)
        weights[places[t]] =
            row.terms[t].sign * pull.weights[sample] * static_cast<double>(pull.weights.size());
    };
    return dense::product(controls_.gather(level_, sampling_.take(level_, z, batch).gradient),
                          terms_.weights);
  }

  const Goal& goal_;
  const ControlTerms& terms_;
  const SlopeMethod& method_;
  Sampling& sampling_;
  const AnyControls& controls_;
  int level_;
  Batch batch_;
  const FigureTables& affine_;
  Vector origin_;
  std::vector<double>& scores_;
  FigureTables moving_, current_;
};

}  // namespace mlsgd::detail
