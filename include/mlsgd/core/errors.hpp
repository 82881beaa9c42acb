#pragma once

#include <mlsgd/core/requirements.hpp>
// Since fmt 11 the light header lacks `format`.
#if __has_include(<fmt/base.h>)
#include <fmt/format.h>
#else
#include <fmt/core.h>
#endif

#include <concepts>
#include <cstddef>
#include <stdexcept>
#include <string>
#include <utility>

#if FMT_VERSION < 90000
#error "mlsgd needs fmt 9 or newer"
#endif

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

/// An allocation failed while samples were solved, although the plan allowed it.
class MemoryRanOut : public ComputationFailed {
 public:
  using ComputationFailed::ComputationFailed;
};

/// A file could not be written. What stood under its name before is still there.
class WriteFailed : public Error {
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

template <std::copyable Checked>
fmt::string_view text_of(const Checked& message) {
#if FMT_VERSION < 100000
  return message;
#else
  return message.get();
#endif
}

}  // namespace detail

/// Throws with a formatted message. The library's own checks use these two.
template <std::derived_from<Error> Failure = InvalidInput, class... Args>
[[noreturn]] void fail(fmt::format_string<const Args&...> message, const Args&... args) {
  detail::throw_formatted<Failure>(detail::text_of(message), fmt::make_format_args(args...));
}

/// Throws with the formatted message unless the condition holds.
template <std::derived_from<Error> Failure = InvalidInput, class... Args>
void require(bool holds, fmt::format_string<const Args&...> message, const Args&... args) {
  if (!holds)
    detail::throw_formatted<Failure>(detail::text_of(message), fmt::make_format_args(args...));
}

namespace detail {
using mlsgd::fail;
using mlsgd::require;

inline void require_entries(std::ptrdiff_t given, std::ptrdiff_t needed, int level) {
  require(given == needed, "a vector of level {} needs {} entries, got {}", level, needed, given);
}
}  // namespace detail

}  // namespace mlsgd
