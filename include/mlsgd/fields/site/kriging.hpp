#pragma once

#include <mlsgd/fields/site/correlation.hpp>
#include <mlsgd/fields/site/rows.hpp>
#include <mlsgd/fields/site/triangle.hpp>
#include <mlsgd/mesh/point_tree.hpp>

namespace mlsgd::detail::site {

/// A measurement, in correlation lengths and in the field's standard deviations.
struct Reading {
  Point<3> x;
  double excess;  ///< Over the prior mean.
  double error;
};

/// What readings tell of a field g of variance 1 and of an unknown constant that is added to it.
/// The exact readings come first.
class Kriging {
 public:
  /// How well some values suit the prior.
  struct Fit {
    double constant = 0;
    std::vector<double> surprises{};  ///< Standard normals, if the prior is right.
    double squares = 0;               ///< Their sum, with the constant's.
  };

  Kriging(double smoothness, std::vector<Reading> given, double constant_variance)
      : correlation(smoothness), readings(std::move(given)), constant_variance_(constant_variance) {
    // Close readings of a smooth field make the matrix singular but for rounding.
    while (!factorise()) nugget *= 10;
    ones_.assign(readings.size(), 1);
    factor_.forwards(ones_);
    if (constant_variance > 0)
      constant_deviation = 1 / std::sqrt(dense::dot(ones_, ones_) + 1 / constant_variance);
    for (const Reading& reading : readings) weights_.push_back(reading.excess);
    fit = fit_of(weights_);
    weights_ = fit.surprises;
    factor_.backwards(weights_);
  }

  Correlation correlation;
  std::vector<Reading> readings;
  Fit fit;
  double nugget = 1e-9;  ///< Added to the variance of each reading.
  double constant_deviation = 0;

  [[nodiscard]] Index count() const { return std::ssize(readings); }
  [[nodiscard]] Index noisy() const {
    return std::count_if(readings.begin(), readings.end(), [](auto& one) { return one.error > 0; });
  }

  [[nodiscard]] Fit fit_of(std::vector<double> excesses) const {
    factor_.forwards(excesses);
    Fit found{constant_deviation * constant_deviation * dense::dot(ones_, excesses),
              std::move(excesses)};
    dense::add(found.surprises, -found.constant, ones_);
    found.squares =
        dense::dot(found.surprises, found.surprises) +
        (constant_variance_ > 0 ? found.constant * found.constant / constant_variance_ : 0);
    return found;
  }

  /// Of g and the constant together.
  [[nodiscard]] double mean_at(const Point<3>& x) const {
    double sum = fit.constant;
    for (Index j = 0; j < count(); ++j)
      sum += weights_[j] * correlation(squared_distance(x, readings[j].x));
    return sum;
  }

  /// Draws g less its mean at the readings. The values after theirs must be a normal for each noisy
  /// one, and then the constant's.
  [[nodiscard]] Rows deviations() const {
    constexpr double negligible = 1e-6, least_pivot = 1e-10;
    const Index exact = count() - noisy();
    const auto variance = [&](Index i) { return readings[i].error * readings[i].error; };
    Triangle covariance = factor_.inverse_from(exact);
    for (Index i = 0; i < count() - exact; ++i) {
      for (Index j = 0; j <= i; ++j)
        covariance.row(i)[j] *= -variance(exact + i) * variance(exact + j);
      covariance.row(i)[i] += variance(exact + i);
    }
    covariance.factorise(least_pivot);
    std::vector<double> of_ones = ones_;
    factor_.backwards(of_ones);

    Rows rows;
    const auto constant = static_cast<Id>(count() + noisy());
    for (Index i = 0; i < count(); ++i) {
      std::vector<Rows::Link> links{
          {constant, static_cast<float>((variance(i) * of_ones[i] - 1) * constant_deviation)}};
      for (Index j = 0; j <= i - exact; ++j) {
        if (const double weight = covariance.row(i - exact)[j]; std::abs(weight) > negligible)
          links.push_back({static_cast<Id>(count() + j), static_cast<float>(weight)});
      }
      rows.add(0, links);
    }
    return rows;
  }

 private:
  bool factorise() {
    factor_ = Triangle(count());
    for (Index i = 0; i < count(); ++i) {
      for (Index j = 0; j < i; ++j)
        factor_.row(i)[j] = correlation(squared_distance(readings[i].x, readings[j].x));
      factor_.row(i)[i] = 1 + readings[i].error * readings[i].error + nugget;
    }
    return factor_.factorise(nugget / 2) > nugget / 2;
  }

  double constant_variance_;
  Triangle factor_;
  std::vector<double> ones_;  ///< Through the factor's inverse.
  std::vector<double> weights_;
};

}  // namespace mlsgd::detail::site
