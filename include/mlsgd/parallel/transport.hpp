#pragma once

#include <cstdint>
#include <memory>
#include <mlsgd/core/types.hpp>
#include <span>
#include <string>
#include <vector>

namespace mlsgd::detail {

/// One range for each rank of a team.
using Partition = std::vector<Range>;

struct Send {
  int to = 0;
  std::span<const std::byte> bytes;
};

struct Receive {
  int from = 0;
  std::span<std::byte> bytes;
};

/// What a Team needs of a message-passing library. It keeps `mpi.h` out of every other header.
class Transport {
 public:
  virtual ~Transport() = default;

  [[nodiscard]] virtual int rank() const = 0;
  [[nodiscard]] virtual int size() const = 0;
  [[nodiscard]] virtual std::shared_ptr<Transport> split(int colour) const = 0;
  [[nodiscard]] virtual std::shared_ptr<Transport> split_by_node() const = 0;

  virtual void exchange(std::span<const Send> sends, std::span<const Receive> receives) = 0;
  virtual void broadcast(std::span<std::byte> bytes, int root) = 0;
  /// In place; `parts` count in units of `unit` bytes.
  virtual void all_gather(std::byte* whole, const Partition& parts, Index unit) = 0;
  virtual void sum(std::span<std::int64_t> values) = 0;
  virtual void max(std::span<double> values) = 0;
  /// `parts` are consecutive and cover `whole`; each rank gets the sum of its own.
  virtual void sum_scatter(const std::int64_t* whole, std::int64_t* own,
                           const Partition& parts) = 0;

  /// Tells the other ranks to stop at their next look, and to call `agree_on_failure`.
  virtual void raise_alarm() = 0;
  [[nodiscard]] virtual bool alarm_raised() = 0;
  /// The lowest rank with a failure, or -1. A failed rank whose peers do not arrive within
  /// `patience` seconds prints its failure and ends them all; a patience of 0 waits for ever.
  virtual int agree_on_failure(const std::string* failure, double patience) = 0;
};

}  // namespace mlsgd::detail
