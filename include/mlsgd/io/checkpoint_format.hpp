#pragma once

#include <bit>
#include <cstring>
#include <istream>
#include <map>
#include <mlsgd/core/types.hpp>
#include <mlsgd/io/atomic_file.hpp>
#include <vector>

// A checkpoint is a sequence of little-endian 8-byte words:
//
//     "mlsgdCKP"  format  text(identity)  {text(name) count double...}  text("")  checksum
//
// where a text is its length in bytes, then its bytes, padded with zeros to whole words.

namespace mlsgd {

inline constexpr std::uint64_t checkpoint_format = 3;

namespace detail {

static_assert(std::endian::native == std::endian::little);

inline constexpr std::string_view checkpoint_magic = "mlsgdCKP";
inline constexpr Index most_checkpoint_text = Index{1} << 24;
inline constexpr std::size_t most_checkpoint_records = 100000;

/// Each word passes through a bijection of the state, so no change within one word goes unseen.
class Checksum {
 public:
  void add(std::string_view words) {
    for (std::size_t at = 0; at + 8 <= words.size(); at += 8) {
      std::uint64_t word = 0;
      std::memcpy(&word, words.data() + at, 8);
      state_ = std::rotl((state_ ^ word) * 0x9E3779B97F4A7C15U, 29) + 1;
    }
  }
  [[nodiscard]] std::uint64_t value() const { return state_; }

 private:
  std::uint64_t state_ = 0;
};

class CheckpointWriter {
 public:
  CheckpointWriter(const std::filesystem::path& path, const std::string& identity) : file_(path) {
    words(checkpoint_magic);
    word(checkpoint_format);
    text(identity);
  }

  void begin_record(const std::string& name, Index count) {
    text(name);
    word(static_cast<std::uint64_t>(count));
  }

  void values(std::span<const double> part) {
    words({reinterpret_cast<const char*>(part.data()), part.size_bytes()});
  }

  void commit() {
    text("");
    word(checksum_.value());
    file_.commit();
  }

 private:
  void words(std::string_view bytes) {
    checksum_.add(bytes);
    file_.write(bytes);
  }
  void word(std::uint64_t value) { words({reinterpret_cast<const char*>(&value), 8}); }
  void text(std::string bytes) {
    word(bytes.size());
    bytes.resize(round_up(std::ssize(bytes), 8));
    words(bytes);
  }

  AtomicFile file_;
  Checksum checksum_;
};

/// Checks a whole checkpoint when it is made, in little memory, and then reads parts of it.
class CheckpointReader {
 public:
  explicit CheckpointReader(std::istream& file) : file_(file) {
    size_ = file_.seekg(0, std::ios::end).tellg();
    file_.seekg(0);
    require(size_ >= 8 && bytes(8) == checkpoint_magic, "it is not a checkpoint");
    const std::uint64_t format = word();
    require(format >= 1 && format <= checkpoint_format,
            "it has format {}, and this version reads formats 1 to {}", format, checkpoint_format);
    verify();
    identity_ = text();
    for (std::string name = text(); !name.empty(); name = text()) {
      const std::uint64_t count = word();
      const Index at = file_.tellg();
      require(count <= static_cast<std::uint64_t>(size_ - at) / 8 &&
                  records_.size() < most_checkpoint_records,
              "it is damaged: a record is longer than the file");
      records_[name] = {at, at + 8 * static_cast<Index>(count)};
      file_.seekg(records_[name].end);
    }
  }

  [[nodiscard]] const std::string& identity() const { return identity_; }
  [[nodiscard]] std::size_t records() const { return records_.size(); }

  /// How many values a record has, or -1 if there is none of that name.
  [[nodiscard]] Index count(const std::string& name) const {
    const auto found = records_.find(name);
    return found == records_.end() ? -1 : found->second.size() / 8;
  }

  void read(const std::string& name, Index first, std::span<double> values) {
    file_.seekg(records_.at(name).begin + 8 * first);
    file_.read(reinterpret_cast<char*>(values.data()),
               static_cast<std::streamsize>(values.size_bytes()));
    require(file_.good(), "it cannot be read to its end");
  }

 private:
  void verify() {
    constexpr Index chunk = Index{1} << 16;
    file_.seekg(0);
    Checksum checksum;
    for (Index at = 0; at < size_ - 8; at += chunk)
      checksum.add(bytes(std::min(chunk, size_ - 8 - at)));
    require(size_ % 8 == 0 && word() == checksum.value(),
            "it is damaged or cut short: its checksum is wrong");
    file_.seekg(16);
  }

  std::string bytes(Index count) {
    require(count <= size_ - file_.tellg(), "it is cut short");
    std::string read(static_cast<std::size_t>(count), '\0');
    require(file_.read(read.data(), count).good(), "it cannot be read to its end");
    return read;
  }
  std::uint64_t word() {
    std::uint64_t value = 0;
    std::memcpy(&value, bytes(8).data(), 8);
    return value;
  }
  std::string text() {
    const std::uint64_t length = word();
    require(length <= most_checkpoint_text, "it is damaged: a name is too long");
    return bytes(round_up(static_cast<Index>(length), 8)).substr(0, length);
  }

  std::istream& file_;
  Index size_ = 0;
  std::string identity_;
  std::map<std::string, Range> records_;
};

}  // namespace detail
}  // namespace mlsgd
