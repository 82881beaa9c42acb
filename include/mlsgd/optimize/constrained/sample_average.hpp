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
    has_planes =
        keeps && !moving.empty() &&
        std::all_of(moving.begin(), moving.end(), [&](Index f) { return goal.extreme(f) != 0; });
    const auto solves = [&](const std::vector<Index>& figures) {
      return figures.empty()
                 ? 0
                 : estimator.services()->solves({.quantity = Quantity::slopes, .figures = figures});
    };
    solves_once = solves(affine);
    solves_each_time = keeps ? solves(moving) : 2 * rows + (rows > 0 ? 1 : 0);
    numbers = static_cast<double>(goal.figures.size()) *
                  (keeps ? 3 + static_cast<double>(controls.size(0)) : 1) +
              4;
  }

  bool is_small;  ///< The control is a few numbers, the same on all levels.
  bool keeps;
  bool has_planes;  ///< Whether all figures that move are extremes, which their tangents bound.
  std::vector<Index> affine, moving;
  double solves_once, solves_each_time;
  double numbers;  ///< That one side of a sample takes in memory.
};

/// The sample average approximation: a Goal's rows on one fixed multilevel batch. It refers to all
/// its arguments.
class SampleAverage {
 public:
  /// The journal holds the affine figures and their slopes.
  SampleAverage(const Goal& goal, const ControlTerms& terms, const SlopeMethod& method,
                Sampling& sampling, const AnyControls& controls, int level, Batch batch,
                Journal& journal)
      : goal_(goal),
        terms_(terms),
        method_(method),
        sampling_(sampling),
        controls_(controls),
        level_(level),
        batch_(std::move(batch)),
        journal_(journal) {
    journal.worths.resize(goal.rows.size(), unknown);
  }

  /// Adds each sample's tangent planes at z. From then on a moving figure is the extreme of its
  /// planes and needs no solve, as in the multicut method of Birge and Louveaux.
  void linearise(const Vector& z) {
    if (planes_ == std::ssize(journal_.planes)) journal_.planes.emplace_back();
    batch_ = Sampling::asking_for(batch_, method_.moving, Quantity::slopes);
    journal_.planes[planes_++].fill(sampling_, level_, z, batch_);
  }
  void forget_planes() { planes_ = 0; }
  [[nodiscard]] Index planes() const { return planes_; }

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

    [[nodiscard]] std::span<const Row::Term> terms(const Row& row, Index sample) const {
      return row.adds ? row.terms : std::span(row.terms).subspan(worst[sample], 1);
    }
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
    current_ = {goal_.figures, std::vector<LevelEstimate>(batch_.counts.size())};
    slopes_.resize(sides());
    if (!method_.affine.empty()) follow(journal_.affine, z);
    for (const Tabulation& planes : std::span(journal_.planes).first(planes_)) follow(planes, z);
    if (method_.moving.empty() || planes_ > 0) return;
    moving_.at.assign(z.data(), z.data() + z.size());
    moving_.tables = sampling_.tabulate(level_, z, batch_, method_.moving, Quantity::slopes);
    follow(moving_, z);
  }

  /// Takes the planes' values at z, where they are exact, the first, or lie further out.
  void follow(const Tabulation& planes, const Vector& z) {
    const Vector way = dense::plus(z, -1, {planes.at.data(), z.size()});
    const bool is_exact = dense::largest_magnitude(way) == 0;
    for (std::size_t side = 0; side < sides(); ++side) {
      const SampleFigures& source = side_of(planes.tables, side);
      const Index samples = source.samples;
      SampleFigures& table = side_of(current_, side);
      table.samples = samples;
      table.values.resize(samples * goal_.figures.size(), unknown);
      slopes_[side].resize(table.values.size());
      current_.levels[side / 2].inputs = planes.tables.levels[side / 2].inputs;
      for (Index k = 0; k < std::ssize(planes.tables.figures) && samples > 0; ++k) {
        const double* const slopes = &source.slopes[k * way.size() * samples];
        Vector values = dense::copy_of({source.of(k).data(), samples});
        if (samples == 1) values[0] += dense::dot(way, {slopes, way.size()});
        for (Index i = 0; samples > 1 && i < way.size(); ++i) {
          if (way[i] != 0) dense::add(values, way[i], {slopes + i * samples, samples});
        }
        const Index figure = planes.tables.figures[k], first = current_.place_of(figure) * samples;
        const double outwards = goal_.extreme(figure);
        for (Index s = 0; s < samples; ++s) {
          if (!is_exact && outwards * (values[s] - table.values[first + s]) <= 0) continue;
          table.values[first + s] = values[s];
          slopes_[side][first + s] = slopes + s;
        }
      }
    }
  }

  /// Returns the row's value.
  double add_sampled(const Row& row, const Vector& z, Vector& slopes) {
    std::vector<Pull> pulls(sides());
    std::vector<LevelNumbers> numbers;
    for (std::size_t side = 0; side < sides(); side += 2) {
      numbers.push_back(
          as_drawn(current_.levels[side / 2],
                   row.numbers(current_, side_of(current_, side), &pulls[side].worst),
                   row.numbers(current_, side_of(current_, side + 1), &pulls[side + 1].worst)));
    }
    double& worth = journal_.worths[&row - goal_.rows.data()];
    Telescoped sum(numbers, row.summary, false, worth);
    worth = sum.worth;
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
    // Samples in a run share their term and their planes, so that their slopes lie side by side.
    const auto goes_on = [&](Index s) {
      if (s == samples || pull.weights[s] == 0) return false;
      const auto is_beside = [&](const Row::Term& term) {
        const auto own = slopes_[side].begin() + current_.place_of(term.figure) * samples + s;
        return own[0] == own[-1] + 1;
      };
      const std::span<const Row::Term> terms = pull.terms(row, s);
      return terms.data() == pull.terms(row, s - 1).data() &&
             std::all_of(terms.begin(), terms.end(), is_beside);
    };
    for (Index s = 0, end = 1; s < samples; s = end++) {
      if (pull.weights[s] == 0) continue;
      while (goes_on(end)) ++end;
      for (const Row::Term& term : pull.terms(row, s)) {
        const double* const own = slopes_[side][current_.place_of(term.figure) * samples + s];
        const double sign = (side % 2 == 0 ? 1 : -1) * term.sign;
        const dense::Read weights(pull.weights.data() + s, end - s);
        for (Index i = 0; i < slopes.size(); ++i) {
          slopes[i] +=
              sign * (weights.size == 1 ? *weights.data * own[i * samples]
                                        : dense::dot(weights, {own + i * samples, weights.size}));
        }
      }
    }
  }

  Vector by_adjoints(const Row& row, const std::vector<Pull>& pulls, const Vector& z) {
    Batch batch = Sampling::asking_for(batch_, goal_.figures, Quantity::gradient);
    batch.pull = [&](int level, bool coarse, Index sample, std::span<double> weights) {
      const Pull& pull = pulls[2 * (level - batch_.coarsest) + (coarse ? 1 : 0)];
      for (const Row::Term& term : pull.terms(row, sample))
        weights[current_.place_of(term.figure)] =
            term.sign * pull.weights[sample] * static_cast<double>(pull.weights.size());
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
  Journal& journal_;
  Index planes_ = 0;  ///< Of the journal's, which has more while it is replayed.
  Tabulation moving_;
  FigureTables current_;
  /// For each side, and each of its values: the first slope, which the others follow at a stride.
  std::vector<std::vector<const double*>> slopes_;
};

}  // namespace mlsgd::detail
