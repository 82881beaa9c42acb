#pragma once

#include <mpi.h>

#include <chrono>
#include <cstdio>
#include <memory>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/parallel/team.hpp>
#include <thread>

namespace mlsgd {
namespace detail {

class MpiTransport final : public Transport {
 public:
  /// Takes over `communicator`. It is `crowded` where a node has more ranks than cores.
  MpiTransport(MPI_Comm communicator, bool crowded)
      : communicator_(communicator), crowded_(crowded) {
    MPI_Comm_rank(communicator_, &rank_);
    MPI_Comm_size(communicator_, &size_);
  }
  MpiTransport(const MpiTransport&) = delete;
  MpiTransport& operator=(const MpiTransport&) = delete;
  ~MpiTransport() override {
    int finalized = 0;
    MPI_Finalized(&finalized);
    if (finalized == 0) MPI_Comm_free(&communicator_);
  }

  [[nodiscard]] MPI_Comm communicator() const { return communicator_; }
  [[nodiscard]] int rank() const override { return rank_; }
  [[nodiscard]] int size() const override { return size_; }

  [[nodiscard]] std::shared_ptr<Transport> split(int colour) const override {
    MPI_Comm part = MPI_COMM_NULL;
    MPI_Comm_split(communicator_, colour, rank_, &part);
    return std::make_shared<MpiTransport>(part, crowded_);
  }

  [[nodiscard]] std::shared_ptr<Transport> split_by_node() const override {
    MPI_Comm part = MPI_COMM_NULL;
    MPI_Comm_split_type(communicator_, MPI_COMM_TYPE_SHARED, rank_, MPI_INFO_NULL, &part);
    return std::make_shared<MpiTransport>(part, crowded_);
  }

  void exchange(std::span<const Send> sends, std::span<const Receive> receives) override {
    for (const Receive& in : receives) {
      MPI_Irecv_c(in.bytes.data(), std::ssize(in.bytes), MPI_BYTE, in.from, data_tag, communicator_,
                  start());
    }
    for (const Send& out : sends) {
      MPI_Isend_c(out.bytes.data(), std::ssize(out.bytes), MPI_BYTE, out.to, data_tag,
                  communicator_, start());
    }
    finish();
  }

  void broadcast(std::span<std::byte> bytes, int root) override {
    MPI_Ibcast_c(bytes.data(), std::ssize(bytes), MPI_BYTE, root, communicator_, start());
    finish();
  }

  void all_gather(std::byte* whole, const Partition& parts, Index unit) override {
    describe(parts, unit);
    MPI_Iallgatherv_c(MPI_IN_PLACE, 0, MPI_BYTE, whole, counts_.data(), offsets_.data(), MPI_BYTE,
                      communicator_, start());
    finish();
  }

  void sum(std::span<std::int64_t> values) override { reduce(values, MPI_INT64_T, MPI_SUM); }
  void max(std::span<double> values) override { reduce(values, MPI_DOUBLE, MPI_MAX); }

  void sum_scatter(const std::int64_t* whole, std::int64_t* own, const Partition& parts) override {
    describe(parts, 1);
    MPI_Ireduce_scatter_c(whole, own, counts_.data(), MPI_INT64_T, MPI_SUM, communicator_, start());
    finish();
  }

  void raise_alarm() override {
    if (!alarms_.empty()) return;
    for (int other = 0; other < size_; ++other) {
      if (other == rank_) continue;
      MPI_Isend(nullptr, 0, MPI_BYTE, other, alarm_tag, communicator_, &alarms_.emplace_back());
    }
  }

  bool alarm_raised() override {
    int waiting = 0;
    MPI_Iprobe(MPI_ANY_SOURCE, alarm_tag, communicator_, &waiting, MPI_STATUS_IGNORE);
    return waiting != 0;
  }

  int agree_on_failure(const std::string* failure, double patience) override {
    int first = failure != nullptr ? rank_ : size_;
    MPI_Iallreduce(MPI_IN_PLACE, &first, 1, MPI_INT, MPI_MIN, communicator_, start());
    if (!finish(failure != nullptr ? patience : 0) && failure != nullptr) {
      fmt::print(stderr, "mlsgd: {}\n", *failure);
      MPI_Abort(communicator_, 1);
    }
    if (first == size_) return -1;
    clear_alarms();
    return first;
  }

 private:
  static constexpr int data_tag = 1;
  static constexpr int alarm_tag = 2;

  MPI_Request* start() { return &requests_.emplace_back(); }

  /// MPI's own waits spin, which starves ranks that share a core; this one gives way.
  bool finish(double patience = 0) {
    constexpr int eager_polls = 32;
    constexpr double long_wait = 0.05;
    const double begin = MPI_Wtime();
    for (Index polls = 0;; ++polls) {
      int done = 0;
      MPI_Testall(static_cast<int>(requests_.size()), requests_.data(), &done, statuses());
      if (done != 0) break;
      if (polls < eager_polls) continue;
      const double waited = MPI_Wtime() - begin;
      if (patience > 0 && waited > patience) return false;
      if (crowded_ || waited > long_wait) std::this_thread::sleep_for(std::chrono::microseconds(1));
    }
    requests_.clear();
    return true;
  }

  MPI_Status* statuses() {
    statuses_.resize(requests_.size());
    return statuses_.data();
  }

  template <Bitwise T>
  void reduce(std::span<T> values, MPI_Datatype type, MPI_Op operation) {
    MPI_Iallreduce_c(MPI_IN_PLACE, values.data(), std::ssize(values), type, operation,
                     communicator_, start());
    finish();
  }

  void describe(const Partition& parts, Index unit) {
    counts_.clear();
    offsets_.clear();
    for (const Range& part : parts) {
      counts_.push_back(part.size() * unit);
      offsets_.push_back(part.begin * unit);
    }
  }

  /// Receives every alarm, so that the team can be used again after a failure.
  void clear_alarms() {
    const std::int64_t own = alarms_.empty() ? 0 : 1;
    std::int64_t raised = own;
    sum({&raised, 1});
    requests_ = std::exchange(alarms_, {});
    for (std::int64_t i = own; i < raised; ++i) {
      MPI_Irecv(nullptr, 0, MPI_BYTE, MPI_ANY_SOURCE, alarm_tag, communicator_, start());
    }
    finish();
  }

  MPI_Comm communicator_;
  bool crowded_;
  int rank_ = 0;
  int size_ = 1;
  std::vector<MPI_Request> requests_;
  std::vector<MPI_Request> alarms_;
  std::vector<MPI_Status> statuses_;
  std::vector<MPI_Count> counts_;
  std::vector<MPI_Aint> offsets_;
};

}  // namespace detail

/// The ranks of `communicator`, on a private copy of it. Collective.
inline Team mpi_team(MPI_Comm communicator) {
  const auto copy = [communicator](bool crowded) {
    MPI_Comm own = MPI_COMM_NULL;
    MPI_Comm_dup(communicator, &own);
    return Team(std::make_shared<detail::MpiTransport>(own, crowded));
  };
  return copy(copy(true).node().size() > static_cast<int>(std::thread::hardware_concurrency()));
}

/// The communicator of a team, for a solver that makes its own MPI calls. Tags 1 and 2 are taken.
inline MPI_Comm mpi_communicator(const Team& team) {
  const auto* transport = dynamic_cast<const detail::MpiTransport*>(team.transport());
  return transport != nullptr ? transport->communicator() : MPI_COMM_SELF;
}

/// Starts and ends MPI, for programs that have no other use for it.
class MpiSession {
 public:
  MpiSession() {
    int provided = 0;
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided);
    world_ = mpi_team(MPI_COMM_WORLD);
  }
  MpiSession(const MpiSession&) = delete;
  MpiSession& operator=(const MpiSession&) = delete;
  ~MpiSession() {
    world_ = {};
    MPI_Finalize();
  }

  [[nodiscard]] const Team& world() const { return world_; }

 private:
  Team world_;
};

}  // namespace mlsgd
