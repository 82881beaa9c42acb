#pragma once

#include <filesystem>
#include <list>
#include <mlsgd/io/atomic_file.hpp>
#include <mlsgd/io/folder_lock.hpp>
#include <optional>
#include <vector>

#include "private_names.hpp"

namespace mlsgd::program {

/// The folder of `--out`, held by one run at a time. New files take their places together, and
/// only once the results that were there are safe in a subfolder.
class OutputFolder {
 public:
  /// Throws InvalidInput if the folder cannot be written. One that stays empty is removed again.
  OutputFolder(std::filesystem::path path, bool resumes);
  OutputFolder(const OutputFolder&) = delete;
  OutputFolder& operator=(const OutputFolder&) = delete;
  ~OutputFolder();

  static constexpr const char* checkpoint_name = "checkpoint.bin";

  void require_held() const { lock_->require_held(); }

  /// Links the results that were here into earlier-1, earlier-2 or so on, unless that is done.
  void keep_earlier();
  /// Where they went; empty if there were none.
  [[nodiscard]] const std::filesystem::path& earlier() const { return earlier_; }

  /// Throws InvalidInput unless the disk has room for so much more.
  void require_room(double bytes, std::string_view what) const;

  /// Starts a file, which `commit` puts in its place.
  AtomicFile& add(const std::string& name);
  void commit();

 private:
  void create();
  void release();

  std::filesystem::path path_;
  std::filesystem::path earlier_;
  std::vector<std::filesystem::path> created_;
  std::vector<std::string> to_keep_;
  std::list<AtomicFile> files_;
  std::optional<FolderLock> lock_;
};

}  // namespace mlsgd::program
