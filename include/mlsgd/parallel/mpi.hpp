#pragma once

#include <mpi.h>

#include <chrono>
#include <cstdio>
#include <memory>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/parallel/launcher.hpp>
#include <mlsgd/parallel/machine.hpp>
#include <mlsgd/parallel/signals.hpp>
#include <thread>

#if MPI_VERSION < 3 || (MPI_VERSION == 3 && MPI_SUBVERSION < 1)
#error "mlsgd needs MPI 3.1 or newer"
#endif

namespace mlsgd {
namespace detail {

class MpiTransport final : public Transport {
 public:
  /// MPI 3 counts in `int`, so longer messages go in pieces.
  static constexpr Index longest_piece = Index{1} << 30;

  /// Takes over `communicator`. It is `crowded` where this rank has less than a core to itself.
  MpiTransport(MPI_Comm communicator, bool crowded, Index piece_bytes = longest_piece)
      : communicator_(communicator), crowded_(crowded), piece_bytes_(piece_bytes) {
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
  [[nodiscard]] bool crowded() const { return crowded_; }
  [[nodiscard]] int rank() const override { return rank_; }
  [[nodiscard]] int size() const override { return size_; }

  [[nodiscard]] std::shared_ptr<Transport> split(int colour) const override {
    MPI_Comm part = MPI_COMM_NULL;
    MPI_Comm_split(communicator_, colour, rank_, &part);
    return std::make_shared<MpiTransport>(part, crowded_, piece_bytes_);
  }

  [[nodiscard]] std::shared_ptr<Transport> split_by_node() const override {
    MPI_Comm part = MPI_COMM_NULL;
    MPI_Comm_split_type(communicator_, MPI_COMM_TYPE_SHARED, rank_, MPI_INFO_NULL, &part);
    return std::make_shared<MpiTransport>(part, crowded_, piece_bytes_);
  }

  void exchange(std::span<const Send> sends, std::span<const Receive> receives) override {
    for (const Receive& in : receives) {
      in_pieces(std::ssize(in.bytes), 1, [&](Range piece) {
        MPI_Irecv(in.bytes.data() + piece.begin, count(piece), MPI_BYTE, in.from, data_tag,
                  communicator_, start());
      });
    }
    for (const Send& out : sends) {
      in_pieces(std::ssize(out.bytes), 1, [&](Range piece) {
        MPI_Isend(out.bytes.data() + piece.begin, count(piece), MPI_BYTE, out.to, data_tag,
                  communicator_, start());
      });
    }
    finish();
  }

  void broadcast(std::span<std::byte> bytes, int root) override {
    in_pieces(std::ssize(bytes), 1, [&](Range piece) {
      MPI_Ibcast(bytes.data() + piece.begin, count(piece), MPI_BYTE, root, communicator_, start());
      finish();
    });
  }

  void all_gather(std::byte* whole, const Partition& parts, Index unit) override {
    in_pieces(end_of(parts) * unit, 1, [&](Range piece) {
      describe(parts, unit, piece);
      MPI_Iallgatherv(MPI_IN_PLACE, 0, MPI_BYTE, whole + piece.begin, counts_.data(),
                      offsets_.data(), MPI_BYTE, communicator_, start());
      finish();
    });
  }

  void sum(std::span<std::int64_t> values) override { reduce(values, MPI_INT64_T, MPI_SUM); }
  void max(std::span<double> values) override { reduce(values, MPI_DOUBLE, MPI_MAX); }

  void sum_scatter(const std::int64_t* whole, std::int64_t* own, const Partition& parts) override {
    in_pieces(end_of(parts), sizeof *whole, [&](Range piece) {
      describe(parts, 1, piece);
      MPI_Ireduce_scatter(whole + piece.begin, own, counts_.data(), MPI_INT64_T, MPI_SUM,
                          communicator_, start());
      finish();
      own += counts_[rank_];
    });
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
    constexpr int polls_between_naps = 8;  // A collective moves on by only a stage with each.
    constexpr double long_wait = 0.05;
    const double begin = MPI_Wtime();
    for (Index polls = 0;; ++polls) {
      int done = 0;
      MPI_Testall(static_cast<int>(requests_.size()), requests_.data(), &done, statuses());
      if (done != 0) break;
      if (polls < eager_polls || polls % polls_between_naps != 0) continue;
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
    in_pieces(std::ssize(values), sizeof(T), [&](Range piece) {
      MPI_Iallreduce(MPI_IN_PLACE, values.data() + piece.begin, count(piece), type, operation,
                     communicator_, start());
      finish();
    });
  }

  /// No items make one empty piece.
  void in_pieces(Index items, Index item_bytes, Callback<Range> move) const {
    const Index step = piece_bytes_ / item_bytes;
    for (Index begin = 0; begin == 0 || begin < items; begin += step)
      move({begin, std::min(begin + step, items)});
  }

  static int count(Range piece) { return static_cast<int>(piece.size()); }

  static Index end_of(const Partition& parts) {
    Index end = 0;
    for (const Range& part : parts) end = std::max(end, part.end);
    return end;
  }

  /// What each rank has of a piece.
  void describe(const Partition& parts, Index unit, Range piece) {
    counts_.clear();
    offsets_.clear();
    for (const Range& part : parts) {
      const Range held = piece.overlap({part.begin * unit, part.end * unit});
      counts_.push_back(count(held));
      offsets_.push_back(count({piece.begin, std::min(held.begin, piece.end)}));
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
  Index piece_bytes_;
  int rank_ = 0;
  int size_ = 1;
  std::vector<MPI_Request> requests_;
  std::vector<MPI_Request> alarms_;
  std::vector<MPI_Status> statuses_;
  std::vector<int> counts_;
  std::vector<int> offsets_;
};

}  // namespace detail

/// The ranks of `communicator`, on a private copy of it. Collective.
inline Team mpi_team(MPI_Comm communicator) {
  const auto copy = [communicator](bool crowded) {
    MPI_Comm own = MPI_COMM_NULL;
    MPI_Comm_dup(communicator, &own);
    return Team(std::make_shared<detail::MpiTransport>(own, crowded));
  };
  return copy(detail::core_share(copy(true).node()) < 1);
}

/// The communicator of a team, for a solver that makes its own MPI calls. Tags 1 and 2 are taken.
inline MPI_Comm mpi_communicator(const Team& team) {
  const auto* transport = dynamic_cast<const detail::MpiTransport*>(team.transport());
  return transport != nullptr ? transport->communicator() : MPI_COMM_SELF;
}

namespace detail {

/// The MPI that this program is built with, such as "MPICH 4.0.2".
inline std::string mpi_name() {
#if defined(I_MPI_VERSION)
  return "Intel MPI " I_MPI_VERSION;
#elif defined(OPEN_MPI)
  return fmt::format("Open MPI {}.{}.{}", OMPI_MAJOR_VERSION, OMPI_MINOR_VERSION,
                     OMPI_RELEASE_VERSION);
#elif defined(MPICH_VERSION)
  return "MPICH " MPICH_VERSION;
#else
  return fmt::format("MPI {}.{}", MPI_VERSION, MPI_SUBVERSION);
#endif
}

}  // namespace detail

/// Starts and ends MPI, for programs that have no other use for it.
class MpiSession {
 public:
  /// Throws InvalidInput if a launcher started processes that this MPI does not join.
  MpiSession() {
    const detail::Launch launch = detail::Launch::of_this_process();
    int provided = 0;
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided);
    int ranks = 1;
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    if (launch.is_split(ranks)) {
      MPI_Finalize();
      launch.refuse(detail::mpi_name());
    }
    world_ = mpi_team(MPI_COMM_WORLD);
  }
  MpiSession(const MpiSession&) = delete;
  MpiSession& operator=(const MpiSession&) = delete;
  ~MpiSession() {
    world_ = {};
    MPI_Finalize();
  }

  [[nodiscard]] const Team& world() const { return world_; }

  /// For `main` to return, once the first rank has done all. MPICH's mpiexec often reports 0 after
  /// it has passed a signal on, so there the first rank ends the job with the status instead.
  [[nodiscard]] int exit_status(int status) const {
    const bool under_hydra = std::getenv("MPI_LOCALNRANKS") != nullptr;
    if (status == 0 || detail::caught_signal() == 0 || world_.rank() != 0 || !under_hydra)
      return status;
    constexpr std::chrono::milliseconds for_output_to_arrive(200);
    std::fflush(nullptr);
    std::this_thread::sleep_for(for_output_to_arrive);
    ::close(STDERR_FILENO);  // MPI would speak of a crash.
    MPI_Abort(MPI_COMM_WORLD, status);
    return status;
  }

 private:
  Team world_;
};

}  // namespace mlsgd
