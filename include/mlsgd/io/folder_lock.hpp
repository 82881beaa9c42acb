#pragma once

#include <fcntl.h>
#include <sys/file.h>

#include <array>
#include <chrono>
#include <filesystem>
#include <future>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/system.hpp>
#include <sstream>
#include <thread>

namespace mlsgd {

/// Keeps other processes out of a folder, also those on other nodes, which `flock` may not reach.
/// The holder names itself in a file there, and changes that file all the time. No clocks are
/// compared.
class FolderLock {
 public:
  using Milliseconds = std::chrono::milliseconds;
  static constexpr const char* file_name = ".mlsgd.lock";

  /// Throws InvalidInput if the folder is in use. A holder on another node counts as gone once its
  /// file has not changed for a `lease`.
  explicit FolderLock(const std::filesystem::path& folder, Milliseconds lease = Milliseconds(15000))
      : path_(folder / file_name), folder_(::open(folder.c_str(), O_RDONLY | O_CLOEXEC)) {
    lock_on_this_node();
    while (!claim()) {
      if (is_abandoned(lease)) check(::unlink(path_.c_str()) == 0 || errno == ENOENT);
    }
    try {
      check(beat(0));
      start_pulse(lease / beats_in_a_lease);
    } catch (...) {
      ::unlink(path_.c_str());
      throw;
    }
  }
  FolderLock(const FolderLock&) = delete;
  FolderLock& operator=(const FolderLock&) = delete;
  ~FolderLock() {
    released_.set_value();
    pulse_.join();
    if (held()) ::unlink(path_.c_str());
  }

  /// Ask before each write: a process that was suspended for a lease may have lost the folder.
  void require_held() const {
    require<Error>(
        held(),
        "{}: its lock was removed, or taken over by another run, so this one writes no more",
        path_.parent_path().string());
  }

  /// Puts the folder's entries on the disk, where the file system can.
  void sync() const { ::fsync(folder_.number); }

 private:
  static constexpr int beats_in_a_lease = 15;
  static constexpr Milliseconds between_looks{20};

  struct Descriptor {
    explicit Descriptor(int opened = -1) : number(opened) {}
    Descriptor(const Descriptor&) = delete;
    Descriptor& operator=(const Descriptor&) = delete;
    ~Descriptor() {
      if (number >= 0) ::close(number);
    }
    int number;
  };

  /// The host and its present boot, as one word.
  static std::string machine() {
    std::array<char, 256> host{};
    ::gethostname(host.data(), host.size() - 1);
    return fmt::format("{:.32}/{:.8}", host.data(), detail::boot_name());
  }

  void check(bool succeeded) const {
    if (succeeded) return;
    const std::string cause = std::generic_category().message(errno);
    fail<WriteFailed>("{}: cannot be written: {}", path_.string(), cause);
  }

  /// A run that was just killed needs a moment to let go. File systems without locks do without.
  void lock_on_this_node() const {
    constexpr int looks = 150;
    for (int i = 0; ::flock(folder_.number, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK; ++i) {
      require(i < looks, "another run is writing there");
      std::this_thread::sleep_for(between_looks);
    }
  }

  bool claim() {
    file_.number = ::open(path_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    check(file_.number >= 0 || errno == EEXIST);
    return file_.number >= 0;
  }

  /// Opening the file anew makes NFS ask its server.
  [[nodiscard]] std::string content() const { return detail::system_file(path_); }
  [[nodiscard]] bool held() const { return content().starts_with(holder_); }

  /// False if the holder lets go meanwhile. Throws if it lives.
  [[nodiscard]] bool is_abandoned(Milliseconds lease) const {
    std::string seen = content();
    for (Milliseconds waited{}; waited < lease; waited += between_looks) {
      std::string place;
      std::string birth;
      long process = 0;
      const bool named = static_cast<bool>(std::istringstream(seen) >> place >> process >> birth);
      if (named && place == machine() && detail::process_birth(process) != birth) return true;
      std::this_thread::sleep_for(between_looks);
      const std::string before = std::exchange(seen, content());
      if (seen.empty() && !exists(symlink_status(path_))) return false;
      require(seen == before || before.empty(), "another run is writing there, on {}",
              place.substr(0, place.find('/')));
    }
    return true;
  }

  /// It writes in place and allocates nothing, so that it goes on when disk or memory are full.
  [[nodiscard]] bool beat(unsigned count) const {
    std::array<char, 128> text{};
    const int size = std::snprintf(text.data(), text.size(), "%s%10u\n", holder_.c_str(), count);
    return ::pwrite(file_.number, text.data(), size, 0) == size &&
           (::fsync(file_.number) == 0 || errno == EINVAL);
  }

  void start_pulse(Milliseconds pause) try {
    pulse_ = std::thread([this, pause, released = released_.get_future()] {
      for (unsigned count = 1; released.wait_for(pause) == std::future_status::timeout;)
        count += beat(count) ? 1 : 0;
    });
  } catch (const std::system_error&) {
    throw MemoryRanOut("no thread can be started: memory ran out, or `ulimit -u` is reached");
  }

  std::filesystem::path path_;
  std::string holder_ =
      fmt::format("{} {} {} ", machine(), ::getpid(), detail::process_birth(::getpid()));
  Descriptor folder_;
  Descriptor file_;
  std::promise<void> released_;
  std::thread pulse_;
};

}  // namespace mlsgd
