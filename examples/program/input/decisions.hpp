#pragma once

#include "input/data_reader.hpp"

namespace mlsgd::program {

inline constexpr std::size_t max_wells = 100000;

// A key that is not given stays out of the filled problem, so that older checkpoints still match.

/// Reads `control.wells`.
void read_wells(const Entry& entry, const DataReader& reader, Settings::Control& control);
/// Reads `outputs`, `objective` and `constraints`.
void read_decisions(const Entry& root, const DataReader& reader, Settings& settings);

}  // namespace mlsgd::program
