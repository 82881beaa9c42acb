#pragma once

#include <array>
#include <cerrno>
#include <cstdint>
#include <filesystem>
#include <fstream>
#include <mlsgd/core/errors.hpp>
#include <string>
#include <string_view>
#include <system_error>

namespace mlsgd {

/// In binary mode. Throws InvalidInput with the cause.
inline std::ifstream open_for_reading(const std::filesystem::path& path) {
  std::error_code ignored;
  require(!std::filesystem::is_directory(path, ignored), "{}: is a folder, not a file",
          path.string());
  std::ifstream file(path, std::ios::binary);
  if (!file) {
    const std::string cause = std::generic_category().message(errno);
    fail("{}: cannot be read: {}", path.string(), cause);
  }
  return file;
}

namespace detail {

inline void append_utf8(std::string& text, std::uint32_t code) {
  const int tail = code < 0x80 ? 0 : code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
  constexpr std::array<std::uint32_t, 4> lead = {0, 0xC0, 0xE0, 0xF0};
  text += static_cast<char>(lead[tail] | code >> 6 * tail);
  for (int i = tail - 1; i >= 0; --i) text += static_cast<char>(0x80 | (code >> 6 * i & 0x3F));
}

inline bool is_character(std::uint32_t code) { return code <= 0x10FFFF && code >> 11 != 0x1B; }

inline bool is_utf8(std::string_view text) {
  constexpr std::array<std::uint32_t, 4> least = {0, 0x80, 0x800, 0x10000};
  for (std::size_t at = 0; at < text.size();) {
    std::uint32_t code = static_cast<std::uint8_t>(text[at++]);
    if (code < 0x80) continue;
    const std::size_t tail = code < 0xE0 ? 1 : code < 0xF0 ? 2 : 3;
    if (code < 0xC0 || code >= 0xF8 || at + tail > text.size()) return false;
    code &= 0x3FU >> tail;
    for (std::size_t i = 0; i < tail; ++i, ++at) {
      if ((text[at] & 0xC0) != 0x80) return false;
      code = code << 6 | (text[at] & 0x3F);
    }
    if (code < least[tail] || !is_character(code)) return false;
  }
  return true;
}

/// UTF-16 or UTF-32, by the bytes in a unit.
inline std::string from_wide(std::string_view bytes, std::size_t unit, bool big_endian) {
  require(bytes.size() % unit == 0, "the UTF-{} text ends within a character", 8 * unit);
  const auto read = [&](std::size_t at) {
    std::uint32_t code = 0;
    for (std::size_t i = 0; i < unit; ++i) {
      code = code << 8 | static_cast<std::uint8_t>(bytes[at + (big_endian ? i : unit - 1 - i)]);
    }
    return code;
  };
  std::string text;
  for (std::size_t at = 0; at < bytes.size(); at += unit) {
    std::uint32_t code = read(at);
    if (code >> 10 == 0x36 && at + unit < bytes.size() && read(at + unit) >> 10 == 0x37) {
      at += unit;
      code = 0x10000 + ((code & 0x3FF) << 10 | (read(at) & 0x3FF));
    }
    require(is_character(code), "byte {} is not valid UTF-{}", at, 8 * unit);
    append_utf8(text, code);
  }
  return text;
}

inline std::string from_windows_1252(std::string_view bytes) {
  constexpr std::u16string_view from_0x80 = u"€?‚ƒ„…†‡ˆ‰Š‹Œ?Ž??‘’“”•–—˜™š›œ?žŸ";
  std::string text;
  for (const char byte : bytes) {
    const auto code = static_cast<std::uint8_t>(byte);
    append_utf8(text, code >> 5 == 4 ? from_0x80[code - 0x80] : code);
  }
  return text;
}

inline std::string to_utf8(std::string_view bytes) {
  using namespace std::string_view_literals;
  // Without a byte-order mark, the zero bytes of the first character give the encoding away.
  const auto zero = [&](std::size_t at) { return at < bytes.size() && bytes[at] == 0; };
  if (zero(0) && zero(1)) return from_wide(bytes, 4, true);
  if (zero(2) && zero(3)) return from_wide(bytes, 4, false);
  if (zero(0) || bytes.starts_with("\xFE\xFF"sv)) return from_wide(bytes, 2, true);
  if (zero(1) || bytes.starts_with("\xFF\xFE"sv)) return from_wide(bytes, 2, false);
  return is_utf8(bytes) ? std::string(bytes) : from_windows_1252(bytes);
}

}  // namespace detail

/// Text as UTF-8 with line feeds and no byte-order mark, from UTF-8, UTF-16, UTF-32 or
/// Windows-1252 with any line ends.
inline std::string decode_text(std::string_view bytes) {
  const std::string decoded = detail::to_utf8(bytes);
  std::string_view rest = decoded;
  while (rest.starts_with("\xEF\xBB\xBF")) rest.remove_prefix(3);
  std::string text;
  for (std::size_t at = 0; at < rest.size(); ++at) {
    if (rest[at] != '\r') {
      text += rest[at];
    } else if (!rest.substr(at + 1).starts_with('\n')) {
      text += '\n';
    }
  }
  return text;
}

/// The bytes of a file or pipe. Reads no further than the limit before refusing a longer one.
inline std::string read_file(const std::filesystem::path& path, std::size_t max_bytes) {
  std::ifstream file = open_for_reading(path);
  std::string bytes;
  std::array<char, 4096> chunk{};
  while (file.read(chunk.data(), chunk.size()).gcount() > 0) {
    bytes.append(chunk.data(), static_cast<std::size_t>(file.gcount()));
    detail::require(bytes.size() <= max_bytes, "{}: is larger than the limit of {} bytes",
                    path.string(), max_bytes);
  }
  detail::require(!file.bad(), "{}: cannot be read to its end", path.string());
  return bytes;
}

}  // namespace mlsgd
