#pragma once

#include "input/data_reader.hpp"

namespace mlsgd::program {

/// `parameters`, `time` and `storage`.
void read_parameters_and_time(const Entry& root, const DataReader& reader, Settings& settings);

/// A field's `angle`, `mean_variance` and `measurements`. The first two may come from `usual`.
void read_site_keys(const Entry& entry, const Json& usual, const DataReader& reader,
                    Settings::Field& field);

/// The top level's field, where it is an ensemble.
Settings::Field read_ensemble(const Entry& entry, const DataReader& reader);

/// Warnings about parameters that no formula uses, and about storage without time.
std::vector<std::string> idle_keys(const Settings& settings);

}  // namespace mlsgd::program
