#pragma once

// Needs ICU. A program that reads text through this header links `mlsgd::readers`.

#include <unicode/ucnv.h>
#include <unicode/ucsdet.h>

#include <algorithm>
#include <limits>
#include <memory>
#include <mlsgd/core/errors.hpp>
#include <span>
#include <string>
#include <string_view>

namespace mlsgd {

namespace detail {

/// ICU's best guess among the forms of Unicode. Its guesses among code pages rest on a language's
/// words, which tables of numbers lack, so all else counts as Windows-1252.
inline std::string encoding_of(std::string_view bytes) {
  constexpr int mere_chance = 10;
  const std::string_view start = bytes.substr(0, std::size_t{1} << 20);
  UErrorCode status = U_ZERO_ERROR;
  const std::unique_ptr<UCharsetDetector, void (*)(UCharsetDetector*)> detector(
      ucsdet_open(&status), ucsdet_close);
  ucsdet_setText(detector.get(), start.data(), static_cast<std::int32_t>(start.size()), &status);
  std::int32_t count = 0;
  const UCharsetMatch** matches = ucsdet_detectAll(detector.get(), &count, &status);
  for (const UCharsetMatch* match : std::span(matches, count)) {
    std::string name = ucsdet_getName(match, &status);
    if (name.starts_with("UTF") && ucsdet_getConfidence(match, &status) > mere_chance) return name;
  }
  return "windows-1252";
}

}  // namespace detail

/// Text as UTF-8 with line feeds and no byte-order mark, from UTF-8, UTF-16, UTF-32 or
/// Windows-1252 with any line ends.
inline std::string decode_text(std::string_view bytes) {
  constexpr std::size_t most = std::numeric_limits<std::int32_t>::max();
  require(bytes.size() <= most, "it is larger than the limit of {} bytes of text", most);
  if (bytes.empty()) return {};
  const std::string encoding = detail::encoding_of(bytes);
  std::string text(bytes.size(), '\0');
  UErrorCode status = U_BUFFER_OVERFLOW_ERROR;
  while (status == U_BUFFER_OVERFLOW_ERROR) {
    status = U_ZERO_ERROR;
    text.resize(ucnv_convert("UTF-8", encoding.c_str(), text.data(),
                             static_cast<std::int32_t>(text.size()), bytes.data(),
                             static_cast<std::int32_t>(bytes.size()), &status));
  }
  require(U_SUCCESS(status), "it cannot be read as {}: {}", encoding, u_errorName(status));

  std::size_t size = 0, first = 0;
  while (text.compare(first, 3, "\xEF\xBB\xBF") == 0) first += 3;
  for (std::size_t at = first; at < text.size(); ++at) {
    if (text[at] != '\r' || text[at + 1] != '\n') text[size++] = text[at] == '\r' ? '\n' : text[at];
  }
  text.resize(size);
  return text;
}

}  // namespace mlsgd
