#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <mlsgd/io/from_chars.hpp>
#include <string>
#include <string_view>

namespace mlsgd::detail::gmsh {

/// Reads the words and numbers of an MSH file, as text or in binary, and says where a fault lies.
class Scanner {
 public:
  Scanner(std::string_view bytes, std::string name) : bytes_(bytes), name_(std::move(name)) {}

  /// From here on numbers are binary. `size_bytes` is the width of a count.
  void start_binary(int size_bytes) {
    binary_ = true;
    size_bytes_ = size_bytes;
    start_data();
    const std::int64_t one = integer("the binary number 1");
    swapped_ = one == std::int64_t{1} << 24;
    if (one != 1 && !swapped_) fail("the binary number 1 is damaged, as by a transfer as text");
  }

  void enter(std::string_view section) { section_ = printable(section); }
  [[nodiscard]] bool binary() const { return binary_; }
  [[nodiscard]] std::size_t size() const { return bytes_.size(); }
  /// Where the last word or number began.
  [[nodiscard]] std::size_t offset() const { return last_; }

  /// Empty at the end of the file.
  std::string_view word() {
    while (next_ < size() && is_space(bytes_[next_])) ++next_;
    last_ = next_;
    while (next_ < size() && !is_space(bytes_[next_])) ++next_;
    return bytes_.substr(last_, next_ - last_);
  }

  /// Without the blanks around it.
  std::string_view rest_of_line() {
    while (next_ < size() && is_blank(bytes_[next_])) ++next_;
    last_ = next_;
    while (next_ < size() && bytes_[next_] != '\n' && bytes_[next_] != '\r') ++next_;
    std::string_view rest = bytes_.substr(last_, next_ - last_);
    while (!rest.empty() && is_blank(rest.back())) rest.remove_suffix(1);
    return rest;
  }

  /// Binary data begin right after the line's end.
  void start_data() {
    if (!binary_) return;
    rest_of_line();
    if (bytes_.substr(next_, 2) == "\r\n") ++next_;
    if (next_ < size()) ++next_;
  }

  /// In text, a record ends with its line, so that a missing number cannot shift those after it.
  void end_record(const char* what) {
    if (binary_) return;
    const std::string_view rest = rest_of_line();
    if (!rest.empty()) fail("{} has too many or too few numbers, at '{}'", what, printable(rest));
  }

  void skip_past(std::string_view text) {
    const std::size_t found = bytes_.find(text, next_);
    if (found == std::string_view::npos) fail("the file ends before {}", printable(text));
    next_ = found + text.size();
  }

  /// A number that is text in binary files too.
  template <class T>
  requires std::is_arithmetic_v<T> T text(const char* what) {
    const std::string_view found = word();
    if (found.empty()) fail("the file ends where {} should be", what);
    const char* end = found.data() + found.size();
    T value{};
    const auto result = from_chars(found.data() + (found[0] == '+' ? 1 : 0), end, value);
    if (result.ec == std::errc{} && result.ptr == end) return value;
    const char* hint = "";
    if (found.find(',') != std::string_view::npos) hint = " (write a decimal point, not a comma)";
    if (found[0] == '$') hint = " (a count promises more than there is)";
    fail("expected {}, found '{}'{}", what, printable(found), hint);
  }

  std::int64_t integer(const char* what) {
    return binary_ ? raw<std::int32_t>(what) : text<std::int64_t>(what);
  }

  /// A count or tag of format 4.1.
  std::uint64_t count(const char* what) {
    if (!binary_) return text<std::uint64_t>(what);
    return size_bytes_ == 8 ? raw<std::uint64_t>(what) : raw<std::uint32_t>(what);
  }

  double real(const char* what) { return binary_ ? raw<double>(what) : text<double>(what); }

  template <class... Args>
  [[noreturn]] void fail(fmt::format_string<Args...> message, Args&&... args) const {
    fail_at(last_, section_, fmt::format(message, std::forward<Args>(args)...));
  }

  [[noreturn]] void fail_at(std::size_t offset, std::string_view section,
                            std::string_view cause) const {
    const std::string_view before = bytes_.substr(0, std::min(offset, size() - 1));
    const std::size_t line = std::count(before.begin(), before.end(), '\n') + 1;
    detail::fail("{}, {} {}{}{}: {}", name_, binary_ ? "byte" : "line", binary_ ? offset : line,
                 section.empty() ? "" : ", in ", section, cause);
  }

  /// The start of a file's text, fit for a message.
  static std::string printable(std::string_view text) {
    std::string shown(text.substr(0, 40));
    std::replace_if(
        shown.begin(), shown.end(), [](unsigned char c) { return c < ' ' || c > '~'; }, '?');
    return shown;
  }

 private:
  static bool is_blank(char c) { return c == ' ' || c == '\t'; }
  static bool is_space(char c) { return c == ' ' || (c >= '\t' && c <= '\r') || c == '\x1a'; }

  template <class T>
  T raw(const char* what) {
    last_ = next_;
    std::array<char, sizeof(T)> bits{};
    if (size() - next_ < bits.size()) fail("the file ends where {} should be", what);
    next_ += bytes_.copy(bits.data(), bits.size(), next_);
    if (swapped_) std::reverse(bits.begin(), bits.end());
    return std::bit_cast<T>(bits);
  }

  std::string_view bytes_;
  std::string name_;
  std::string section_;
  std::size_t next_ = 0;
  std::size_t last_ = 0;
  int size_bytes_ = 8;
  bool binary_ = false;
  bool swapped_ = false;
};

}  // namespace mlsgd::detail::gmsh
