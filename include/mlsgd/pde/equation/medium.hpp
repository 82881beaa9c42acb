#pragma once

#include <mlsgd/fem/quadrature.hpp>
#include <mlsgd/pde/diffusion_options.hpp>

namespace mlsgd::detail {

/// Which material lies where, and the data of each. Material 0 is all that no other covers.
template <int Dim>
class Medium {
 public:
  /// One datum of the equation.
  struct Datum {
    std::vector<Function<Dim>> functions;  ///< For each material, or one for all.
    std::vector<std::string> names;

    [[nodiscard]] std::optional<double> constant() const {
      return functions.size() == 1 ? functions[0].constant() : std::nullopt;
    }
  };

  struct Kind {
    std::string key;  ///< As a problem file calls what sets its conductivity.
    int field;
    Point<Dim> anisotropy;
  };

  static constexpr std::size_t most_materials = 4096;
  static constexpr int most_fields = 256;

  /// `field_mean` adds to the mean wherever the first field holds. The domain must outlive this.
  Medium(const Domain<Dim>& domain, const DiffusionOptions<Dim>& options,
         const Function<Dim>& field_mean)
      : added_mean(surveyed(field_mean, domain)), domain_(domain) {
    require(options.materials.size() <= most_materials, "materials: {} exceed the limit of {}",
            options.materials.size(), most_materials);
    kinds.push_back({"field.mean", 0, checked(options.anisotropy, "anisotropy")});
    std::vector<Function<Dim>> regions;
    for (const auto& [name, material] : options.materials) {
      add(name, material);
      if (material.region) regions.push_back(*material.region);
    }
    for (Function<Dim>& region : regions)
      region = surveyed(region, domain, true, static_cast<int>(regions.size()));
    index_ = RegionIndex<Dim>(domain.extent, std::move(regions));
    mean = datum(options, options.mean, &Material<Dim>::mean, "mean");
    source = datum(options, options.source, &Material<Dim>::source, "source");
    reaction = datum(options, options.reaction, &Material<Dim>::reaction, "reaction");
    weight = datum(options, options.weight, &Material<Dim>::weight, "weight");
    storage = datum(options, options.storage, &Material<Dim>::storage, "storage");
  }

  std::vector<Kind> kinds;
  int fields = 1;
  Function<Dim> added_mean;
  Datum mean, source, reaction, weight, storage;

  /// Where regions only touch, a point that is not `generic` may lie in two. It gets the first.
  [[nodiscard]] int material_at(const Element<Dim>& cell, const Point<Dim>& x,
                                bool generic = true) const {
    int found = by_origin_.empty() ? 0 : by_origin_[cell.origin];
    for (const int k : index_.near(x)) {
      const int material = material_of_[k];
      if (index_.regions[k].finite_at(x, kinds[material].key) == 0) continue;
      if (found == 0) found = material;
      if (found != material && generic) refuse_overlap(found, material, x);
    }
    return found;
  }

  [[nodiscard]] double value(const Datum& datum, const Element<Dim>& cell,
                             const QuadraturePoint<Dim>& point) const {
    const int m = datum.functions.size() > 1 ? material_at(cell, point.x, point.measure > 0) : 0;
    return &datum == &source ? datum.functions[m].finite_at(point.x, datum.names[m])
                             : datum.functions[m].not_negative_at(point.x, datum.names[m]);
  }

  /// Whether the conductivity that is not random is the same everywhere.
  [[nodiscard]] bool is_even() const {
    return kinds.size() == 1 && mean.constant() && added_mean.constant();
  }

  [[nodiscard]] double mean_at(int material, const Point<Dim>& x) const {
    const int m = mean.functions.size() > 1 ? material : 0;
    return mean.functions[m].finite_at(x, mean.names[m]) +
           (kinds[material].field == 0 ? added_mean.finite_at(x, "matern: the mean") : 0);
  }

  /// The rule that resolves a datum and, if that changes with the material, the regions.
  [[nodiscard]] Quadrature<Dim> quadrature(const Patch<Dim>& patch, const Datum& datum) const {
    Quadrature<Dim> rule(patch);
    for (const Function<Dim>& function : datum.functions) rule.resolve(function);
    if (&datum == &mean) rule.resolve(added_mean);
    if (datum.functions.size() > 1 || &datum == &mean) resolve_regions(rule);
    return rule;
  }

  void resolve_regions(Quadrature<Dim>& rule) const { rule.resolve(index_); }

 private:
  static Point<Dim> checked(const Point<Dim>& anisotropy, const std::string& key) {
    for (const double factor : anisotropy)
      require(std::isnormal(factor) && factor > 0,
              "{}: each factor must be finite and positive, got {}", key, factor);
    return anisotropy;
  }

  void add(const std::string& name, const Material<Dim>& material) {
    const std::string key = "materials." + name;
    const auto number = static_cast<int>(kinds.size());
    require(material.field >= 0 && material.field < most_fields,
            "{}: the field's number must lie between 0 and {}, got {}", key, most_fields - 1,
            material.field);
    fields = std::max(fields, material.field + 1);
    kinds.push_back({key, material.field,
                     material.anisotropy ? checked(*material.anisotropy, key + ".anisotropy")
                                         : kinds[0].anisotropy});
    if (material.region) return material_of_.push_back(number);
    const std::vector<Index> cells = domain_.group(name, key);
    by_origin_.resize(domain_.cells(0));
    for (const Index cell : cells) {
      if (const int other = std::exchange(by_origin_[cell], number))
        refuse_overlap(other, number, domain_.cell(0, cell).centroid());
    }
  }

  [[nodiscard]] Datum datum(const DiffusionOptions<Dim>& options, const Function<Dim>& usual,
                            std::optional<Function<Dim>> Material<Dim>::*own,
                            const std::string& name) const {
    Datum found{{surveyed(usual, domain_)}, {"the " + name}};
    bool differs = false;
    for (const auto& [key, material] : options.materials) {
      const std::optional<Function<Dim>>& given = material.*own;
      differs = differs || given.has_value();
      found.functions.push_back(given ? surveyed(*given, domain_) : found.functions[0]);
      found.names.push_back(given ? fmt::format("the {} of materials.{}", name, key)
                                  : found.names[0]);
    }
    if (!differs) found.functions.resize(1);
    return found;
  }

  [[noreturn]] void refuse_overlap(int a, int b, const Point<Dim>& x) const {
    fail("{} and {} overlap at {}; take the one out of the other's region", kinds[a].key,
         kinds[b].key, domain_.describe(x));
  }

  const Domain<Dim>& domain_;
  std::vector<int> by_origin_;
  std::vector<int> material_of_;  ///< For each region.
  RegionIndex<Dim> index_;
};

}  // namespace mlsgd::detail
