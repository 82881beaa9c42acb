#pragma once

#include "commands/session.hpp"

namespace mlsgd::program {

/// control.npy, control.vtu, rates.csv and, in time, the series. It takes the state out of
/// `result`, and unless a sweep or a summary needs it the control, so that none is held twice.
void write_control(OutputFolder& folder, const Session& session, Result& result);

}  // namespace mlsgd::program
