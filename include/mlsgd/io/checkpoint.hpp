#pragma once

#include <memory>
#include <mlsgd/io/checkpoint_format.hpp>
#include <mlsgd/io/read_file.hpp>
#include <mlsgd/optimize/options.hpp>

namespace mlsgd {

struct CheckpointOptions {
  /// Seconds between saves. The state is also saved when the run ends or is interrupted.
  double interval = 60;
  /// Go on from the file if it exists. Otherwise it is replaced at the first save.
  bool resume = false;
  /// Any text that tells this problem from others. The library also compares one sample's loss.
  std::string identity{};
};

namespace detail {

/// Moves a run's state between all ranks and a file that only the first rank touches.
class CheckpointArchive : public Archive {
 public:
  explicit CheckpointArchive(const Checkpoints::State& state) : state_(state) {}

  /// Runs `work` on the first rank, and throws its error on all.
  template <std::derived_from<Error> Failure, std::invocable Work>
  void on_first_rank(const Work& work) const {
    std::string cause;
    try {
      if (state_.team.rank() == 0) work();
    } catch (const Error& error) {
      cause = error.what();
    }
    cause = state_.team.from_root(cause);
    if (!cause.empty()) throw Failure(cause);
  }

 protected:
  /// Calls `move(piece, on_first, owners)` for pieces small enough for any one rank.
  template <std::invocable<Range, const Partition&, const Partition&> Move>
  void in_pieces(const Move& move) const {
    constexpr Index piece_size = Index{1} << 17;
    const Index size = state_.controls.size(state_.level);
    const auto ranks = static_cast<std::size_t>(state_.team.size());
    const Partition owners = state_.controls.team().size() > 1
                                 ? state_.controls.partition(state_.level, state_.team.size())
                                 : Partition(ranks, Range{0, size});
    Partition on_first(ranks);
    for (Index begin = 0; begin < size; begin += piece_size) {
      on_first[0] = {begin, std::min(begin + piece_size, size)};
      move(on_first[0], on_first, owners);
    }
  }

  const Checkpoints::State& state_;
};

class SavingArchive final : public CheckpointArchive {
 public:
  SavingArchive(const Checkpoints::State& state, const std::filesystem::path& path,
                const std::string& identity)
      : CheckpointArchive(state) {
    on_first_rank<WriteFailed>([&] { writer_.emplace(path, identity); });
  }

  void commit() {
    on_first_rank<WriteFailed>([&] {
      if (failure_) std::rethrow_exception(failure_);
      writer_->commit();
    });
  }

 private:
  /// A failure waits for the commit, so that the ranks need not ask after each record.
  template <std::invocable<CheckpointWriter&> Write>
  void write(const Write& action) {
    try {
      if (writer_ && !failure_) action(*writer_);
    } catch (const WriteFailed&) {
      failure_ = std::current_exception();
    }
  }

  void whole_record(const std::string& name, std::span<const double> values) {
    write([&](CheckpointWriter& file) {
      file.begin_record(name, std::ssize(values));
      file.values(values);
    });
  }

  void on_numbers(const std::string& name, std::vector<double>& values) override {
    whole_record(name, values);
  }

  void on_control(const std::string& name, Vector& values) override {
    if (state_.controls.team().size() == 1 || !state_.team.any(values.size() > 0)) {
      whole_record(name, {values.data(), static_cast<std::size_t>(values.size())});
      return;
    }
    write([&](CheckpointWriter& file) {
      file.begin_record(name, state_.controls.size(state_.level));
    });
    std::vector<double> buffer;
    in_pieces([&](Range /*piece*/, const Partition& on_first, const Partition& owners) {
      buffer.resize(on_first[state_.team.rank()].size());
      redistribute(state_.team, owners, on_first, values.data(), buffer.data());
      write([&](CheckpointWriter& file) { file.values(buffer); });
    });
  }

  std::optional<CheckpointWriter> writer_;
  std::exception_ptr failure_;
};

class LoadingArchive final : public CheckpointArchive {
 public:
  LoadingArchive(const Checkpoints::State& state, const std::filesystem::path& path,
                 const std::string& identity)
      : CheckpointArchive(state) {
    on_first_rank<InvalidInput>([&] {
      file_ = open_for_reading(path);
      reader_.emplace(file_);
      require(reader_->identity() == identity, "it belongs to another problem");
    });
  }

  void ignore_the_rest() override { reads_all_ = false; }

  void check_all_read() {
    if (!reads_all_) return;
    on_first_rank<InvalidInput>(
        [&] { require(records_read_ == reader_->records(), "it belongs to another method"); });
  }

 private:
  bool on_lacks(const std::string& name) override {
    return state_.team.from_root(reader_ && reader_->count(name) < 0);
  }

  Index count(const std::string& name) {
    const Index found = state_.team.from_root(reader_ ? reader_->count(name) : 0);
    require(found >= 0, "it belongs to another method");
    ++records_read_;
    return found;
  }

  void on_numbers(const std::string& name, std::vector<double>& values) override {
    values.resize(count(name));
    on_first_rank<InvalidInput>([&] { reader_->read(name, 0, values); });
    state_.team.broadcast(std::span(values));
  }

  void on_control(const std::string& name, Vector& values) override {
    const Index size = count(name);
    values = Vector();
    if (size == 0) return;
    require(state_.level >= 0 && state_.level <= max_level &&
                size == state_.controls.size(state_.level),
            "it belongs to another problem: its control has {} entries", size);
    values = state_.controls.zero(state_.level);
    std::vector<double> buffer;
    in_pieces([&](Range piece, const Partition& on_first, const Partition& owners) {
      buffer.resize(on_first[state_.team.rank()].size());
      on_first_rank<InvalidInput>([&] { reader_->read(name, piece.begin, buffer); });
      redistribute(state_.team, on_first, owners, buffer.data(), values.data());
    });
  }

  std::ifstream file_;
  std::optional<CheckpointReader> reader_;
  std::size_t records_read_ = 0;
  bool reads_all_ = true;
};

class CheckpointFile final : public Checkpoints {
 public:
  CheckpointFile(std::filesystem::path path, CheckpointOptions options)
      : path_(std::move(path)), options_(std::move(options)) {
    require(options_.interval >= 0, "checkpoint: the interval must not be negative, got {}",
            options_.interval);
    require(std::ssize(options_.identity) <= most_checkpoint_text,
            "checkpoint: the identity is longer than {} bytes", most_checkpoint_text);
  }

  [[nodiscard]] double interval() const override { return options_.interval; }

  bool load(const State& state) override {
    std::error_code ignored;
    if (!options_.resume || !state.team.from_root(std::filesystem::exists(path_, ignored)))
      return false;
    try {
      LoadingArchive archive(state, path_, options_.identity);
      state.visit(archive);
      archive.check_all_read();
    } catch (const InvalidInput& error) {
      fail("{}: cannot resume: {}", path_.string(), error.what());
    }
    return true;
  }

  void save(const State& state) override {
    SavingArchive archive(state, path_, options_.identity);
    state.visit(archive);
    archive.commit();
  }

 private:
  std::filesystem::path path_;
  CheckpointOptions options_;
};

/// The `identity` with which a checkpoint was saved. Throws InvalidInput if it is damaged.
inline std::string checkpoint_identity(std::istream& file) {
  return detail::CheckpointReader(file).identity();
}

}  // namespace detail

/// For `RunOptions::checkpoints`. A run can go on from the file with any number of ranks and
/// threads, and with a larger budget. A damaged or foreign file is refused and left as it is.
inline std::shared_ptr<Checkpoints> checkpoint_file(std::filesystem::path path,
                                                    CheckpointOptions options = {}) {
  return std::make_shared<detail::CheckpointFile>(std::move(path), std::move(options));
}

}  // namespace mlsgd
