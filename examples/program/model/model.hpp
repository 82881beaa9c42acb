#pragma once

#include <mlsgd/estimate/any_estimator.hpp>
#include <mlsgd/io/npy.hpp>
#include <mlsgd/io/report.hpp>
#include <mlsgd/io/vtu.hpp>

#include "input/settings.hpp"

namespace mlsgd::program {

/// A problem file's problem, with the type of its mesh erased so that commands are compiled once.
class Model {
 public:
  /// Draws the field of one level. One thread uses it at a time.
  using Draw = std::function<void(const Noise&, Vector&)>;

  virtual ~Model() = default;

  std::vector<std::string> warnings;  ///< About how the data were read.
  ProblemOptions options;
  Site site;

  [[nodiscard]] virtual int dimension() const = 0;
  [[nodiscard]] virtual double measure() const = 0;
  [[nodiscard]] virtual Index nodes(int level) const = 0;
  [[nodiscard]] virtual Index cells(int level) const = 0;
  /// How nodal values lie in a .npy file.
  [[nodiscard]] virtual Shape shape(int level) const = 0;
  /// Nodal values, interpolated from one level to a finer one.
  [[nodiscard]] virtual Vector refined(Vector values, int from, int to) const = 0;
  virtual void write_vtu(AtomicFile& file, int level,
                         const std::vector<NodalArray>& arrays) const = 0;

  [[nodiscard]] virtual Draw sampler(int level) const = 0;
  [[nodiscard]] virtual Footprint sampler_footprint(int level) const = 0;
  [[nodiscard]] virtual std::vector<std::string> sampler_warnings(int level) const = 0;

  [[nodiscard]] virtual AnyEstimator estimator(const EstimatorOptions& resources,
                                               const AnyRisk& risk) const = 0;
  /// The first guess as it is given: a file on its own level, and a formula on `level`.
  [[nodiscard]] virtual Iterate first_guess(int level) const = 0;
  /// One period's control itself or, for wells, the source that they make.
  [[nodiscard]] virtual Vector control_at_nodes(Control control, int level) const = 0;
};

/// These read the mesh and the data that the settings name. `memory` is the whole run's.
std::unique_ptr<const Model> make_box_model(const Settings& settings, double memory);
std::unique_ptr<const Model> make_mesh_model(const Settings& settings, double memory);

NpyArray read_array(const std::filesystem::path& path, double memory);

/// Of control.npy: in time the period comes first.
Shape control_shape(const Model& model, int level);

/// Nodal values and the level that their shape fits, or one rate for each well. In time, those of
/// one period serve for all.
Iterate read_control(const Model& model, const std::filesystem::path& path, double memory);

}  // namespace mlsgd::program
