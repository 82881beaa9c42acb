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

template <std::derived_from<Error> Failure>
[[noreturn, gnu::noinline]] void throw_formatted(fmt::string_view message, fmt::format_args args) {
  throw Failure(fmt::vformat(message, args));
}

}  // namespace detail

/// Throws with a formatted message. The library's own checks use these two.
template <std::derived_from<Error> Failure = InvalidInput, class... Args>
[[noreturn]] void fail(fmt::format_string<const Args&...> message, const Args&... args) {
  detail::throw_formatted<Failure>(message, fmt::make_format_args(args...));
}

template <std::derived_from<Error> Failure = InvalidInput, class... Args>
void require(bool holds, fmt::format_string<const Args&...> message, const Args&... args) {
  if (!holds) detail::throw_formatted<Failure>(message, fmt::make_format_args(args...));
}

namespace detail {
using mlsgd::fail;
using mlsgd::require;
}  // namespace detail

}  // namespace mlsgd
