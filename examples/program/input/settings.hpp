#pragma once

#include <array>
#include <cstdint>
#include <filesystem>
#include <map>
#include <mlsgd/core/decision.hpp>
#include <mlsgd/core/parameter.hpp>
#include <mlsgd/core/timeline.hpp>
#include <mlsgd/fem/control_action.hpp>
#include <mlsgd/fields/scale.hpp>
#include <mlsgd/io/array_order.hpp>
#include <mlsgd/linalg/solver_options.hpp>
#include <mlsgd/pde/diffusion_options.hpp>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "private_names.hpp"

namespace mlsgd::program {

enum class Command : std::uint8_t { solve, evaluate, sample, diagnose, sweep };
enum class ControlKind : std::uint8_t { distributed, boundary, wells };
enum class Measure : std::uint8_t { mean, mean_variance, entropic, cvar };
enum class Method : std::uint8_t { automatic, bsgd, mlsgd, bmlsgd };
enum class StepKind : std::uint8_t { constant, decay, adaptive, adaptive_printed };

/// A function of position: a number, a formula, or a file.
struct Data {
  std::string key;
  std::variant<double, std::string, std::filesystem::path> source;
  ArrayOrder order = ArrayOrder::unstated;
  Scale scale = Scale::unstated;  ///< Only of conductivities.

  /// The file's extension in lower case; empty for a number or a formula.
  [[nodiscard]] std::string file_kind() const;
};

/// A problem file, checked as far as is possible without its mesh. docs/program.md has the keys.
struct Settings {
  struct Domain {
    std::vector<std::array<double, 2>> box;  ///< Empty where there is a mesh.
    std::vector<Index> cells;
    std::filesystem::path mesh;
    std::optional<int> refinements;
  } domain;

  struct Field {
    std::string key;
    double variance = 0;
    double smoothness = 0;
    std::vector<double> length{};  ///< One for all axes, or one for each.
    Data mean{};
    std::vector<double> angles{};
    double mean_variance = 0;
    struct Measured {
      std::vector<double> at;
      double value, error;
      Scale scale;
    };
    std::vector<Measured> measurements{};
    std::optional<Data> measurements_file{};
    std::optional<Data> ensemble{};
  } field;

  std::vector<Parameter> parameters;
  Timeline time;
  std::optional<Data> storage, initial_state;

  bool has_target = false;
  Data target, weight, source, reaction;
  std::vector<double> anisotropy;  ///< Empty for none.

  struct Side {
    Condition kind = Condition::value;
    Data data, ambient;
  };
  std::map<std::string, Side> boundary;

  struct Material {
    std::optional<Data> region, mean, source, reaction, weight;
    std::optional<Field> field;  ///< Only if it is independent of the others.
    std::vector<double> anisotropy;
    std::optional<Data> storage;
  };
  std::map<std::string, Material> materials;

  struct Well {
    std::string name;
    std::vector<double> at;
    std::optional<double> lower, upper, price, radius;
  };

  struct Control {
    ControlKind kind = ControlKind::distributed;
    double cost = 0;
    Data lower, upper, initial, region;
    std::vector<std::string> parts;
    Condition acts_as = Condition::value;
    std::vector<std::vector<double>> centres;
    double width = 0;
    std::vector<Well> wells;
    std::filesystem::path wells_file;
    double radius = 0;
    bool extracts = false;
    std::optional<Data> price;
    double sparsity = 0;
  } control;

  struct Output {
    std::string name;
    OutputKind kind = OutputKind::at;
    std::vector<std::vector<double>> points{};
    std::filesystem::path file{};
    Data region{};
    std::string part{};
    bool change = false;
  };
  std::vector<Output> outputs;
  std::string minimize, maximize;

  struct Limit {
    Constraint constraint;
    std::optional<Data> sum;  ///< Unless it is a list, which is the constraint's own.
    bool over_time = false;
    /// The lists within the lower and the upper limit; 0 for a number or a flat list.
    std::array<Index, 2> rows{};
  };
  std::vector<Limit> constraints;

  struct Risk {
    Measure measure = Measure::mean;
    double parameter = 0;
  } risk;

  Method method = Method::automatic;
  std::vector<Index> batch;
  struct Step {
    StepKind rule = StepKind::constant;
    double first = 0;
    double power = 0;
  } step;
  bool quasi_monte_carlo = false;

  SolverOptions solver;

  struct Budget {
    std::optional<double> seconds, bytes, work, tolerance;
    std::optional<Index> steps;
  } budget;

  double checkpoint_seconds = 0;
  std::optional<int> ranks_per_sample;
  std::uint64_t seed = 0;

  std::string filled;              ///< The file as JSON, with every default.
  std::vector<std::string> notes;  ///< About keys that have no effect.
};

}  // namespace mlsgd::program
