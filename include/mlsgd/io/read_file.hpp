#pragma once

#include <array>
#include <cerrno>
#include <filesystem>
#include <fstream>
#include <mlsgd/core/errors.hpp>
#include <string>
#include <system_error>

namespace mlsgd::detail {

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

/// The bytes of a file or pipe. Reads no further than the limit before refusing a longer one.
inline std::string read_file(const std::filesystem::path& path, std::size_t max_bytes) {
  std::ifstream file = open_for_reading(path);
  std::string bytes;
  std::array<char, 4096> chunk{};
  while (file.read(chunk.data(), chunk.size()).gcount() > 0) {
    bytes.append(chunk.data(), static_cast<std::size_t>(file.gcount()));
    require(bytes.size() <= max_bytes, "{}: is larger than the limit of {} bytes", path.string(),
            max_bytes);
  }
  require(!file.bad(), "{}: cannot be read to its end", path.string());
  return bytes;
}

}  // namespace mlsgd::detail
