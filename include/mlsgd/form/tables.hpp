#pragma once

#include <mlsgd/form/geometry.hpp>
#include <mlsgd/form/plan.hpp>
#include <unordered_map>

namespace mlsgd::detail::forms {

/// Cells that an instruction treats at once. The last bundle is filled up with cells of no measure.
inline constexpr int bundle = 16;

/// For each bundle, several numbers of each of its cells.
struct Addresses {
  int width = 0;
  std::vector<Id> numbers{};
  /// Of the corners: runs of bundles, of which only neighbours share nodes. So every other one can
  /// be added up at once.
  Partition runs{};
  static constexpr int most_runs = 16;

  [[nodiscard]] Index bundles() const { return std::ssize(numbers) / (width * bundle); }
  [[nodiscard]] Id at(Index cell, int k) const {
    return numbers[(cell / bundle * width + k) * bundle + cell % bundle];
  }

  void find_runs() {
    constexpr Index least_bundles = 2048;
    constexpr int least_runs = 4;
    for (int count = most_runs; count >= least_runs; count /= 2) {
      runs = even_partition(bundles(), count);
      if (runs[0].size() >= least_bundles && are_apart()) return;
    }
    runs = {{0, bundles()}};
  }

 private:
  [[nodiscard]] bool are_apart() const {
    std::array<Id, 2> highest{-1, -1};
    for (std::size_t k = 0; k < runs.size(); ++k) {
      const auto [low, high] = std::minmax_element(numbers.begin() + runs[k].begin * width * bundle,
                                                   numbers.begin() + runs[k].end * width * bundle);
      if (*low <= std::exchange(highest[k % 2], *high)) return false;
    }
    return true;
  }
};

/// A kernel on one level, with its columns. Bundles that are alike, as on a box, share theirs.
template <std::floating_point Real>
struct KernelTable {
  std::vector<Instruction> each;
  std::vector<Real> values;
  std::vector<Index> starts;  ///< For each bundle.
  Addresses edges;            ///< Of a Jacobian.

  void append(const Real* columns, Index count, std::unordered_map<std::size_t, Index>& seen) {
    const auto bytes = static_cast<std::size_t>(count) * sizeof(Real);
    const std::size_t hash =
        std::hash<std::string_view>()({reinterpret_cast<const char*>(columns), bytes});
    Index& start = seen.emplace(hash, std::ssize(values)).first->second;
    if (start == std::ssize(values) || !std::equal(columns, columns + count, &values[start])) {
      start = std::ssize(values);
      values.insert(values.end(), columns, columns + count);
    }
    starts.push_back(start);
  }

  /// Leaves out what only ever adds 0.
  void finish(const Kernel& kernel) {
    std::vector<bool> counts(kernel.columns.size());
    for (std::size_t k = 0; k < values.size(); ++k) {
      if (values[k] != 0) counts[k / bundle % counts.size()] = true;
    }
    std::copy_if(kernel.each.begin(), kernel.each.end(), std::back_inserter(each),
                 [&](const Instruction& step) {
                   return step.code != Instruction::Code::scatter || step.from[1] >= 0 ||
                          counts[step.column];
                 });
    values.shrink_to_fit();
  }
};

/// Finds, in double, all that some kernels need to know of a place's cells.
class Tabulator {
 public:
  /// It refers to the plan.
  Tabulator(const Plan& plan, Kernels kernels) : plan_(plan), kernels_(std::move(kernels)) {
    std::vector<Ref> roots;
    for (const int k : kernels_)
      roots.insert(roots.end(), plan.kernels[k].columns.begin(), plan.kernels[k].columns.end());
    const std::vector<Ref> needed = plan.statement.graph.reached_from(roots);
    const auto seat = [&](Ref ref) {
      return static_cast<Ref>(std::lower_bound(needed.begin(), needed.end(), ref) - needed.begin());
    };
    for (const Ref ref : needed) {
      for (Ref& argument : steps_.emplace_back(plan.statement.graph[ref]).arguments)
        argument = seat(argument);
    }
    for (const Ref root : roots) results_.push_back(seat(root));
  }

  /// Fills in the kernels' tables, and returns the cells' corners.
  template <std::floating_point Real>
  Addresses fill(const Entities& entities, std::vector<KernelTable<Real>>& tables) const {
    constexpr Index task_size = 32, tasks_at_once = 16;
    const Index bundles = divide_up(entities.count, bundle), width = bundle * std::ssize(results_);
    Addresses corners{plan_.statement.dimension + 1};
    corners.numbers.resize(bundles * corners.width * bundle);
    std::vector<Real> found(std::min(bundles, task_size * tasks_at_once) * width);
    std::vector<std::unordered_map<std::size_t, Index>> seen(kernels_.size());
    for (Index first = 0; first < bundles; first += task_size * tasks_at_once) {
      const Index count = std::min(bundles - first, task_size * tasks_at_once);
      parallel_for(divide_up(count, task_size), [&](Index task) {
        std::vector<double> values(steps_.size() * bundle);
        for (Index b = task * task_size; b < std::min(count, (task + 1) * task_size); ++b) {
          evaluate(entities, first + b, corners, values.data());
          for (Index k = 0; k < width; ++k)
            found[b * width + k] =
                narrowed<Real>(values[results_[k / bundle] * bundle + k % bundle]);
        }
      });
      const Real* next = found.data();
      for (Index b = 0; b < count; ++b) {
        for (std::size_t k = 0; k < kernels_.size(); ++k) {
          const Index size = bundle * std::ssize(plan_.kernels[kernels_[k]].columns);
          tables[kernels_[k]].append(std::exchange(next, next + size), size, seen[k]);
        }
      }
    }
    for (const int k : kernels_) tables[k].finish(plan_.kernels[k]);
    corners.find_runs();
    return corners;
  }

 private:
  /// What is not 0 stays so, and what is too large becomes infinite.
  template <std::floating_point Real>
  static Real narrowed(double value) {
    using Limits = std::numeric_limits<Real>;
    if (std::abs(value) > Limits::max()) return Limits::infinity();
    return value != 0 && std::abs(value) < Limits::min() ? Limits::min()
                                                         : static_cast<Real>(value + 0.0);
  }

  void evaluate(const Entities& entities, Index number, Addresses& corners, double* values) const {
    std::array<Entity, bundle> cells;
    for (int k = 0; k < bundle; ++k) {
      cells[k] = entities.at(std::min(number * bundle + k, entities.count - 1));
      if (number * bundle + k >= entities.count) cells[k].measure = 0;
      for (int c = 0; c < corners.width; ++c)
        corners.numbers[(number * corners.width + c) * bundle + k] = cells[k].nodes[c];
    }
    double* out = values;
    std::vector<std::vector<CellValues>> integrated(plan_.statement.integrated.size());
    const auto leaf_value = [&](const Leaf& leaf, int k) {
      if (leaf.source != Source::integrated) return value_of(leaf, cells[k]);
      // Several leaves share one integration.
      std::vector<CellValues>& known = integrated[leaf.index];
      if (std::ssize(known) == k) known.push_back(plan_.statement.integrated[leaf.index](cells[k]));
      return known[k][leaf.axis >= 0 ? leaf.axis : leaf.site - site::first_point];
    };
    for (const Node& step : steps_) {
      const auto [a, b, c] = step.arguments;
      if (step.op >= Op::add)
        compute<bundle>(step.op, out, values + a * bundle, values + b * bundle,
                        values + c * bundle);
      for (int k = 0; k < bundle && step.op < Op::add; ++k)
        out[k] = step.op == Op::constant ? step.value : leaf_value(step.leaf, k);
      out += bundle;
    }
  }

  static PerCorner hats_at(int where, const Entity& entity) {
    PerCorner hats = entity.centre;
    if (where == site::centre) return hats;
    const auto corners = static_cast<int>(
        std::count_if(hats.begin(), hats.end(), [](double hat) { return hat > 0; }));
    const bool is_corner = where < site::first_point;
    const double pull = is_corner ? 1 : Quadrature::pull(corners);
    int wanted = is_corner ? where : where - site::first_point;
    for (double& hat : hats) {
      const bool is_own = (is_corner || hat > 0) && wanted-- == 0;
      hat = (1 - pull) * hat + (is_own ? pull : 0);
    }
    return hats;
  }

  [[nodiscard]] double value_of(const Leaf& leaf, const Entity& entity) const {
    switch (leaf.source) {
      case Source::hat_slope:
        return entity.slopes[leaf.index][leaf.axis];
      case Source::measure:
        return entity.measure;
      case Source::diameter:
        return entity.diameter;
      case Source::normal:
        return entity.normal[leaf.index];
      default:
        break;
    }
    const PerCorner hats = hats_at(leaf.site, entity);
    if (leaf.source == Source::hat) return hats[leaf.index];
    // From the nearest corner, so that a coordinate which all of a facet's corners share is exact.
    const Point<3>& origin =
        entity.points[std::max_element(hats.begin(), hats.end()) - hats.begin()];
    Point<3> x = origin;
    for (int k = 0; k <= plan_.statement.dimension; ++k) {
      for (int axis = 0; axis < 3; ++axis)
        x[axis] += hats[k] * (entity.points[k][axis] - origin[axis]);
    }
    if (leaf.source == Source::coordinate) return x[leaf.index];
    return std::visit([&](const auto& data) { return data(x); }, plan_.statement.data[leaf.index]);
  }

  const Plan& plan_;
  Kernels kernels_;
  std::vector<Node> steps_;  ///< Their arguments are positions in this list.
  std::vector<Ref> results_;
};

}  // namespace mlsgd::detail::forms
