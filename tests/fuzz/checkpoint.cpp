// Any bytes give a checkpoint whose records can be read, or InvalidInput. They are tried as they
// are, and with the right checksum, behind which lies most of the reader.

#include <mlsgd/io/checkpoint_format.hpp>
#include <sstream>

namespace {

void read_checkpoint(const std::string& bytes) {
  std::istringstream in(bytes);
  try {
    mlsgd::detail::CheckpointReader reader(in);
    for (const char* name : {"level", "control"}) {
      if (reader.count(name) < 0) continue;
      std::vector<double> values(reader.count(name));
      reader.read(name, 0, values);
    }
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  std::string bytes(reinterpret_cast<const char*>(data), size);
  read_checkpoint(bytes);
  bytes.resize(size / 8 * 8);
  mlsgd::detail::Checksum checksum;
  checksum.add(bytes);
  const std::uint64_t sum = checksum.value();
  read_checkpoint(bytes.append(reinterpret_cast<const char*>(&sum), sizeof sum));
  return 0;
}
