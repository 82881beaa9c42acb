#pragma once

#include <concepts>
#include <mlsgd/core/errors.hpp>
#include <string_view>

#include "private_names.hpp"

namespace mlsgd::program {

/// Runs `work`, and puts the file or key that it is about before any complaint about input.
template <std::invocable Work>
auto about(std::string_view subject, const Work& work) {
  try {
    return work();
  } catch (const MemoryExceeded& error) {
    fail<MemoryExceeded>("{}: {}", subject, error.what());
  } catch (const InvalidInput& error) {
    fail("{}: {}", subject, error.what());
  }
}

}  // namespace mlsgd::program
