#pragma once

#include <fmt/core.h>

#include <concepts>
#include <stdexcept>
#include <utility>

namespace mlsgd {

/// The base of everything that the library throws.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// An option, formula or file that cannot be used.
class InvalidInput : public Error {
 public:
  using Error::Error;
};

/// What was asked for cannot fit in the memory budget. Thrown before allocating.
class MemoryExceeded : public InvalidInput {
 public:
  using InvalidInput::InvalidInput;
};

/// A computation on valid input gave no usable number.
class ComputationFailed : public Error {
 public:
  using Error::Error;
};

/// A solver missed its tolerance. A solver that works in lanes says in which one.
class SolveFailed : public ComputationFailed {
 public:
  explicit SolveFailed(const std::string& cause, int lane = 0)
      : ComputationFailed(cause), lane_(lane) {}
  [[nodiscard]] int lane() const { return lane_; }

 private:
  int lane_;
};

namespace detail {

template <std::derived_from<Error> Failure = InvalidInput, class... Args>
[[noreturn]] void fail(fmt::format_string<Args...> message, Args&&... args) {
  throw Failure(fmt::format(message, std::forward<Args>(args)...));
}

template <std::derived_from<Error> Failure = InvalidInput, class... Args>
void require(bool holds, fmt::format_string<Args...> message, Args&&... args) {
  if (!holds) fail<Failure>(message, std::forward<Args>(args)...);
}

}  // namespace detail
}  // namespace mlsgd
