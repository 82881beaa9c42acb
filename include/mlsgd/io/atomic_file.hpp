#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <mlsgd/core/errors.hpp>
#include <span>
#include <string>
#include <string_view>
#include <system_error>
#include <type_traits>
#include <utility>

namespace mlsgd {

/// A file that appears whole or not at all. It is written beside its place, as NAME.partial, and
/// `commit` renames it. Without a commit, nothing changes.
class AtomicFile {
 public:
  explicit AtomicFile(std::filesystem::path path)
      : path_(std::move(path)), partial_(path_.string() + ".partial") {
    ::unlink(partial_.c_str());  // Left by a process that was killed.
    descriptor_ = ::open(partial_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    check(descriptor_ >= 0);
  }
  AtomicFile(const AtomicFile&) = delete;
  AtomicFile& operator=(const AtomicFile&) = delete;
  ~AtomicFile() {
    if (descriptor_ >= 0) ::close(descriptor_);
    if (!committed_) ::unlink(partial_.c_str());
  }

  void write(std::string_view bytes) {
    if (pending_.size() + bytes.size() > buffer_size) flush();
    if (bytes.size() >= buffer_size) {
      write_through(bytes);
    } else {
      pending_ += bytes;
    }
  }

  /// The values as they lie in memory.
  template <class T>
  requires std::is_trivially_copyable_v<T>
  void write(std::span<T> values) {
    write({reinterpret_cast<const char*>(values.data()), values.size_bytes()});
  }

  /// Puts all data on the disk. Finish several files before committing any, and a full disk leaves
  /// the whole earlier set.
  void finish() {
    if (descriptor_ < 0) return;
    flush();
    check(::fsync(descriptor_) == 0 || errno == EINVAL);
    check(::close(std::exchange(descriptor_, -1)) == 0);
  }

  void commit() {
    finish();
    check(::rename(partial_.c_str(), path_.c_str()) == 0);
    committed_ = true;
  }

 private:
  static constexpr std::size_t buffer_size = std::size_t{1} << 16;

  void check(bool succeeded) const {
    if (succeeded) return;
    const std::string cause = std::generic_category().message(errno);
    detail::fail<WriteFailed>("{}: cannot be written: {}", path_.string(), cause);
  }

  void flush() {
    write_through(pending_);
    pending_.clear();
  }

  void write_through(std::string_view bytes) {
    while (!bytes.empty()) {
      const ssize_t written = ::write(descriptor_, bytes.data(), bytes.size());
      if (written < 0 && errno == EINTR) continue;
      check(written > 0);
      bytes.remove_prefix(static_cast<std::size_t>(written));
    }
  }

  std::filesystem::path path_;
  std::filesystem::path partial_;
  std::string pending_;
  int descriptor_ = -1;
  bool committed_ = false;
};

}  // namespace mlsgd
