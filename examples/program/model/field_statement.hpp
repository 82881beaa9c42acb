#pragma once

// Include the overload of `matern` for a mesh before instantiating this.

#include <mlsgd/estimate/any_samplers.hpp>
#include <mlsgd/fields/site_field.hpp>
#include <mlsgd/io/npy_stack.hpp>
#include <mlsgd/pde/equation/log_conductivity.hpp>

#include "model/statement.hpp"

namespace mlsgd::program {

/// Turns a problem file's fields into samplers: the top level's, and then the materials' own.
template <MeshHierarchy M>
class FieldStatement {
  static constexpr int dim = M::dimension;

 public:
  /// It refers to the first three. The equation holds the means that the solver adds, and
  /// `mean` is the first field's own.
  [[gnu::cold]] FieldStatement(const M& mesh, Statement<M>& statement, const Settings& settings,
                               const DiffusionOptions<dim>& equation, double mean)
      : mesh_(mesh),
        statement_(statement),
        settings_(settings),
        mean_(mean),
        given_{&settings.field} {
    for (const auto& material : settings.materials) {
      if (material.second.field) given_.push_back(&*material.second.field);
    }
    measured_.resize(given_.size());
    for (std::size_t k = 0; k < given_.size(); ++k)
      share_out(measurements_of(*given_[k]), k, equation);
    if (const std::optional<Data>& data = settings.field.ensemble) read_ensemble(*data);
  }

  [[nodiscard]] bool is_on_cells() const { return stack_ && stack_->layout.on_cells; }

  /// Where an ensemble has values on cells, `on_cells` keeps them.
  [[nodiscard, gnu::cold]] std::vector<AnySamplers> samplers(bool on_cells, double memory) const {
    std::vector<AnySamplers> all;
    for (const Settings::Field* field : given_) {
      if (field->ensemble) {
        constexpr double share_for_a_level = 0.03;
        all.emplace_back(ensemble(
            mesh_, stack_.value(),
            {on_cells, std::min(EnsembleOptions().kept_bytes, share_for_a_level * memory)}));
        continue;
      }
      SiteFieldOptions<dim> options{statement_.field(*field, all.empty() ? mean_ : 0),
                                    {},
                                    measured_[all.size()],
                                    field->mean_variance};
      std::copy(field->angles.begin(), field->angles.end(), options.angles.begin());
      const bool is_plain = options.measurements.empty() && options.mean_variance == 0 &&
                            options.angles == std::array<double, 3>{};
      all.push_back(is_plain ? plain_field(options.prior)
                             : AnySamplers(site_field(mesh_, std::move(options))));
    }
    return all;
  }

  [[nodiscard]] std::vector<Site::Place> boreholes() const {
    std::vector<Site::Place> places;
    for (const auto& list : measured_) {
      for (const Measurement<dim>& one : list) places.emplace_back(one.at.begin(), one.at.end());
    }
    return places;
  }

 private:
  /// A grid costs by its own cells, and drawing node by node by the mesh's nodes.
  [[nodiscard, gnu::cold]] AnySamplers plain_field(const MaternOptions<dim>& prior) const {
    auto field = matern(mesh_, prior);
    if constexpr (requires { field.grid(); }) {
      constexpr Index most_for_a_cell = 8;
      constexpr double roughest = 0.2, smoothest = 30;  // As far as its law has been checked.
      if (prior.variance > 0 && prior.smoothness >= roughest && prior.smoothness <= smoothest &&
          field.grid().simplices(0) > most_for_a_cell * mesh_.simplices(0))
        return AnySamplers(site_field(mesh_, {prior}));
    }
    return AnySamplers(std::move(field));
  }

  [[gnu::cold]] PointValues<dim> measurements_of(const Settings::Field& field) {
    const std::string key = field.key + ".measurements";
    if (const std::optional<Data>& file = field.measurements_file) {
      PointValues<dim> read = statement_.point_values(*file, Statement<M>::Use::conductivity, true);
      require(read.axes == dim, "{}: {}: it has no column \"z\"", key,
              std::get<std::filesystem::path>(file->source).string());
      if (file->scale != Scale::unstated) read.scale = Scale::ln;
      return read;
    }
    PointValues<dim> listed;
    listed.scale = Scale::ln;
    for (const auto& [at, value, error, scale] : field.measurements) {
      const Point<dim> x = statement_.point(at, fmt::format("{}[{}].at", key, listed.rows.size()));
      listed.rows.push_back(natural_logarithm(Measurement<dim>{x, value, error}, scale));
      if (scale == Scale::unstated) listed.scale = scale;
    }
    return listed;
  }

  /// Each measurement tells of the field of the material that it lies in.
  [[gnu::cold]] void share_out(PointValues<dim> read, std::size_t owner,
                               const DiffusionOptions<dim>& equation) {
    std::vector<Measurement<dim>>& all = read.rows;
    if (all.empty()) return;
    const std::string key = given_[owner]->key + ".measurements";
    std::vector<Point<dim>> points;
    points.reserve(all.size());
    for (const Measurement<dim>& one : all) points.push_back(one.at);
    // The second values are far from the medians, and stand in no simple ratio.
    std::vector<double> values = medians_of(settings_.parameters);
    const NodalMedium usual = medium_at(mesh_, frozen(equation, {values}), points);
    for (std::size_t k = 0; k < values.size(); ++k)
      values[k] = settings_.parameters[k].at(2 + std::sin(static_cast<double>(k)));
    const NodalMedium other =
        values.empty() ? usual : medium_at(mesh_, frozen(equation, {values}), points);
    std::vector<double> prior;
    for (Index k = 0; k < std::ssize(all); ++k) {
      const std::string place =
          fmt::format("{}: the one at {}", key, statement_.describe(points[k]));
      const std::size_t field = usual.field[k];
      constexpr double least_logarithm = -700;
      require(
          all[k].value > least_logarithm,
          "{} is {:g}, which is no logarithm of a conductivity. If it has no data, leave it out",
          place, all[k].value);
      require(usual.mean[k] == other.mean[k] && field == other.field[k],
              "{} lies where the mean or the material depends on a parameter, which it would tell "
              "of too. For an uncertain mean, use field.mean_variance",
              place);
      require(owner == 0 || field == owner, "{} lies outside the material", place);
      require(!given_[field]->ensemble, "{} lies in the ensemble's part of the domain", place);
      all[k].offset = usual.mean[k];
      measured_[field].push_back(all[k]);
      prior.push_back(usual.mean[k] + (field == 0 ? mean_ : 0));
    }
    statement_.warn(doubt_about_scale(key, read, prior,
                                      given_[owner]->variance + given_[owner]->mean_variance));
  }

  [[gnu::cold]] void read_ensemble(const Data& data) {
    const auto& path = std::get<std::filesystem::path>(data.source);
    about(data.key, [&] { return open_for_reading(path); });
    const std::string name = fmt::format("{}: {}", data.key, path.string());
    NpyStack read = about(name, [&] { return npy_stack(mesh_, path, data.order, data.scale); });
    if (!read.warning.empty())
      statement_.warnings.push_back(fmt::format("{}: {}", name, read.warning));
    stack_ = std::move(read.stack);
    require(!is_on_cells() || given_.size() == 1,
            "{}: has a value for each cell, so no material can have a random field of its own",
            name);
  }

  const M& mesh_;
  Statement<M>& statement_;
  const Settings& settings_;
  double mean_;
  std::vector<const Settings::Field*> given_;
  std::vector<std::vector<Measurement<dim>>> measured_;
  std::optional<FieldStack> stack_;
};

}  // namespace mlsgd::program
