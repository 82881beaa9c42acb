#include <fstream>
#include <mlsgd/io/folder_lock.hpp>

#include "support/catch.hpp"

namespace {

using namespace std::chrono_literals;

struct FolderOnTwoNodes {
  std::filesystem::path path =
      std::filesystem::temp_directory_path() / fmt::format("mlsgd-lock-{}", getpid());
  std::filesystem::path file = path / mlsgd::FolderLock::file_name;

  FolderOnTwoNodes() { std::filesystem::create_directories(path); }
  ~FolderOnTwoNodes() { std::filesystem::remove_all(path); }
  void beat_elsewhere(int count) const { std::ofstream(file) << "far/boot 1 1 " << count << '\n'; }
};

}  // namespace

TEST_CASE("a folder that another node holds is refused") {
  const FolderOnTwoNodes folder;
  folder.beat_elsewhere(0);
  std::atomic<bool> ended = false;
  std::thread other([&] {
    for (int count = 1; !ended; std::this_thread::sleep_for(30ms)) folder.beat_elsewhere(count++);
  });
  CHECK_THROWS_WITH(mlsgd::FolderLock(folder.path),
                    mentions("another run is writing there, on far"));
  ended = true;
  other.join();
  CHECK(std::filesystem::exists(folder.file));
}

TEST_CASE("the folder of a node that has gone silent is taken over") {
  const FolderOnTwoNodes folder;
  folder.beat_elsewhere(0);
  CHECK_NOTHROW(mlsgd::FolderLock(folder.path, 100ms).require_held());
  CHECK(std::filesystem::is_empty(folder.path));
}

TEST_CASE("a holder that has lost its folder is told, and leaves the new lock") {
  const FolderOnTwoNodes folder;
  {
    const mlsgd::FolderLock lock(folder.path);
    CHECK_NOTHROW(lock.require_held());
    std::filesystem::remove(folder.file);
    folder.beat_elsewhere(0);
    CHECK_THROWS_WITH(lock.require_held(), mentions("taken over"));
  }
  CHECK(std::filesystem::exists(folder.file));
}
