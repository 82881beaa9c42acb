#pragma once

#include <mlsgd/parallel/team.hpp>

/// All ranks of this test run. Use CHECK, not REQUIRE, between collective calls.
const mlsgd::Team& world();

/// Runs the cases that the arguments name. Matching none is a failure.
int run_catch(int argc, char** argv);
