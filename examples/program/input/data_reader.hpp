#pragma once

#include "input/entry.hpp"
#include "input/settings.hpp"

namespace mlsgd::program {

/// Reads the values of a problem file that may name other files, which it does not open.
class DataReader {
 public:
  explicit DataReader(std::filesystem::path folder) : folder_(std::move(folder)) {}

  /// The whole path, so that the filled problem is valid wherever it is saved.
  [[nodiscard]] std::filesystem::path file(const Entry& entry) const;
  [[nodiscard]] Data data(const Entry& entry, const Allowed& allowed = any_number) const;
  /// The same, or with the scale that it is given on.
  [[nodiscard]] Data conductivity(const Entry& entry) const;
  [[nodiscard]] static Scale scale(const Entry& entry);
  /// `none` is the infinity that stands for no bound.
  [[nodiscard]] Data bound(const Entry& entry, double none) const;
  [[nodiscard]] static std::vector<double> point(const Entry& entry);

 private:
  /// An object with a file or a value, and what is said of it.
  [[nodiscard]] Data described(const Entry& entry, bool has_scale) const;

  std::filesystem::path folder_;
};

}  // namespace mlsgd::program
