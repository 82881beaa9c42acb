#include "output/folder.hpp"

namespace mlsgd::program {

namespace fs = std::filesystem;

OutputFolder::OutputFolder(fs::path path, bool resumes) : path_(std::move(path)) {
  try {
    create();
    lock_.emplace(path_);
    const AtomicFile probe(path_ / "result.json");
    for (const char* name :
         {"result.json", "history.csv", "control.npy", "control.vtu", "field.npy", "field.vtu",
          "misfits.npy", "rates.csv", "sweep.csv", "series.pvd", checkpoint_name}) {
      require(!fs::is_directory(path_ / name), "{} is a folder", name);
      if (fs::exists(path_ / name)) to_keep_.emplace_back(name);
    }
    for (const auto& [inner, kind] :
         {std::pair("outputs/", ".npy"), std::pair("series/", ".vtu")}) {
      std::error_code none;
      for (const fs::directory_entry& file : fs::directory_iterator(path_ / inner, none)) {
        if (file.is_regular_file() && file.path().extension() == kind)
          to_keep_.push_back(inner + file.path().filename().string());
      }
    }
  } catch (const MemoryRanOut&) {
    release();
    throw;
  } catch (const std::exception& error) {
    release();
    const auto* system = dynamic_cast<const std::system_error*>(&error);
    fail("--out {}: the output folder cannot be written: {}", path_.string(),
         system != nullptr ? system->code().message() : error.what());
  }
  // A checkpoint that this run continues is no earlier result.
  if (resumes && to_keep_ == std::vector<std::string>{checkpoint_name}) to_keep_.clear();
}

OutputFolder::~OutputFolder() { release(); }

void OutputFolder::create() {
  fs::path folder;
  for (const fs::path& part : path_) {
    folder /= part;
    if (fs::is_directory(folder)) continue;
    // Another run may have made it meanwhile.
    require(!fs::exists(folder) || fs::is_directory(folder), "{} is a file, not a folder",
            folder.string());
    if (fs::create_directory(folder)) created_.push_back(folder);
  }
}

void OutputFolder::release() {
  files_.clear();
  lock_.reset();
  for (; !created_.empty(); created_.pop_back()) ::rmdir(created_.back().c_str());
}

void OutputFolder::keep_earlier() {
  if (to_keep_.empty()) return;
  fs::path folder;
  bool begun = false;
  try {
    for (int n = 1; fs::exists(folder = path_ / fmt::format("earlier-{}", n));) ++n;
    begun = fs::create_directory(folder);
    for (const std::string& name : to_keep_) {
      // Files are replaced and never changed, so a link is as good as a copy and takes no room.
      std::error_code no_links;
      fs::create_directories((folder / name).parent_path());
      fs::create_hard_link(fs::canonical(path_ / name), folder / name, no_links);
      if (no_links) fs::copy_file(path_ / name, folder / name);
    }
  } catch (const fs::filesystem_error& error) {
    // The next try starts anew.
    std::error_code ignored;
    if (begun) fs::remove_all(folder, ignored);
    fail<WriteFailed>("{}: the earlier results cannot be kept there, and stay: {}", folder.string(),
                      error.code().message());
  }
  earlier_ = folder;
  to_keep_.clear();
}

void OutputFolder::require_room(double bytes, std::string_view what) const {
  std::error_code no_answer;
  const auto available = static_cast<double>(fs::space(path_, no_answer).available);
  require(no_answer || bytes <= available,
          "--out {}: {} needs {:.3g} GB, and the disk has {:.3g} GB free", path_.string(), what,
          bytes / 1e9, available / 1e9);
}

AtomicFile& OutputFolder::add(const std::string& name) {
  const fs::path folder = (path_ / name).parent_path();
  std::error_code left_to_the_file;
  if (fs::create_directory(folder, left_to_the_file)) created_.push_back(folder);
  return files_.emplace_back(path_ / name);
}

void OutputFolder::commit() {
  for (AtomicFile& file : files_) file.finish();
  require_held();
  keep_earlier();
  for (AtomicFile& file : files_) file.commit();
  files_.clear();
  lock_->sync();
}

}  // namespace mlsgd::program
