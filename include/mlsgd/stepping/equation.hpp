#pragma once

#include <mlsgd/core/compiled.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/stepping/keeping.hpp>

namespace mlsgd::detail::stepping {

/// The ways in which a sample is solved in double, one after the other.
enum class Resort : std::uint8_t { first, last };

/// Which of a level's vectors a rank of a team sees.
struct Sharing {
  Partition nodes;
  Index fields = 0;  ///< The input starts with so many nodal fields, of which it may get its part.
  bool spreads_controls = false;
};

/// An equation on all levels. What it makes refers to it.
class SteppedEquation {
 public:
  SteppedEquation(std::string called, const Timeline& timeline)
      : name(std::move(called)), time(validated(timeline)) {}
  virtual ~SteppedEquation() = default;

  std::string name;  ///< For messages.
  Timeline time;
  double datum = 0;

  [[nodiscard]] virtual Outline outline(int level) const = 0;
  /// Throws unless a sampler may give so many numbers for a whole level.
  virtual void check_input(int level, Index given) const = 0;
  [[nodiscard]] virtual Sharing sharing(int level, int ranks) const {
    return {even_partition(outline(level).nodes, ranks)};
  }

  /// Null where float is of no use.
  [[nodiscard]] virtual std::unique_ptr<Samples<float>> in_float(
      const Placement& placement) const = 0;
  /// The first resort may be null. The input only counts where it changes the shape.
  [[nodiscard]] virtual std::unique_ptr<Samples<double>> in_double(
      const Placement& placement, Resort resort, std::span<const double> input) const = 0;

  [[nodiscard]] virtual Footprint footprint(int level, int lanes, int ranks) const = 0;
  virtual void prepare(int level, const Team& team) const = 0;

  /// With an entry for each period.
  [[nodiscard]] std::vector<Output> outputs() const {
    std::vector<Output> all = outline(0).outputs;
    for (Output& output : all) output.entries *= time.count();
    return all;
  }
};

}  // namespace mlsgd::detail::stepping
