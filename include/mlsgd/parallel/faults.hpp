#pragma once

#include <exception>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/stream.hpp>
#include <mlsgd/parallel/team.hpp>

namespace mlsgd {

/// A sample threw, or gave a number that is not finite. `Noise(stream(), sample())` replays it.
class SampleFailed : public ComputationFailed {
 public:
  SampleFailed(const std::string& message, const Stream& stream, Index sample)
      : ComputationFailed(message), stream_(stream), sample_(sample) {}

  [[nodiscard]] const Stream& stream() const { return stream_; }
  [[nodiscard]] Index sample() const { return sample_; }

 private:
  Stream stream_;
  Index sample_;
};

/// Makes a failure on one rank a failure on all. It talks on a channel of its own, so that it
/// cannot be mistaken for a collective call in which other ranks are waiting.
class Faults {
 public:
  explicit Faults(const Team& team) : team_(team.split(0)) {}

  [[nodiscard]] bool elsewhere() const {
    return team_.size() > 1 && team_.transport()->alarm_raised();
  }

  /// Throws on every rank if any has a failure. Collective, but a failed rank waits only `patience`
  /// seconds (0: for ever) for the others, which may be waiting for it, and then ends the job.
  void agree(const std::exception_ptr& failure, double patience) {
    if (team_.size() == 1) {
      if (failure) std::rethrow_exception(failure);
      return;
    }
    std::string message;
    Description description = failure ? describe(failure, message) : Description{};
    if (failure) team_.transport()->raise_alarm();
    const int first = team_.transport()->agree_on_failure(failure ? &message : nullptr, patience);
    if (first < 0) return;
    description = team_.from_root(description, first);
    message = team_.from_root(message, first);
    agreed_ = first == team_.rank() ? failure : rebuild(description, message);
    std::rethrow_exception(agreed_);
  }

  /// Runs collective work, and shares any exception that the ranks have not agreed on already.
  template <std::invocable Work>
  auto guard(const Work& work) {
    try {
      return work();
    } catch (...) {
      if (std::current_exception() != agreed_) agree(std::current_exception(), default_patience);
      throw;
    }
  }

  static constexpr double default_patience = 5;

 private:
  enum class Kind : std::uint8_t { other, input, memory, allocation, write, sample };

  struct Description {
    Kind kind = Kind::other;
    Stream stream{};
    Index sample = 0;
  };

  static Description describe(const std::exception_ptr& failure, std::string& message) {
    try {
      std::rethrow_exception(failure);
    } catch (const std::exception& error) {
      message = error.what();
      if (const auto* failed = dynamic_cast<const SampleFailed*>(&error)) {
        return {Kind::sample, failed->stream(), failed->sample()};
      }
      if (dynamic_cast<const MemoryExceeded*>(&error) != nullptr) return {Kind::memory};
      if (dynamic_cast<const std::bad_alloc*>(&error) != nullptr) {
        message = "memory ran out";
        return {Kind::allocation};
      }
      if (dynamic_cast<const MemoryRanOut*>(&error) != nullptr) return {Kind::allocation};
      if (dynamic_cast<const WriteFailed*>(&error) != nullptr) return {Kind::write};
      if (dynamic_cast<const InvalidInput*>(&error) != nullptr) return {Kind::input};
    } catch (...) {
      message = "an exception that is no std::exception";
    }
    return {};
  }

  static std::exception_ptr rebuild(const Description& failure, const std::string& message) {
    switch (failure.kind) {
      case Kind::input:
        return std::make_exception_ptr(InvalidInput(message));
      case Kind::memory:
        return std::make_exception_ptr(MemoryExceeded(message));
      case Kind::allocation:
        return std::make_exception_ptr(MemoryRanOut(message));
      case Kind::write:
        return std::make_exception_ptr(WriteFailed(message));
      case Kind::sample:
        return std::make_exception_ptr(SampleFailed(message, failure.stream, failure.sample));
      default:
        return std::make_exception_ptr(ComputationFailed(message));
    }
  }

  Team team_;
  std::exception_ptr agreed_;
};

}  // namespace mlsgd
