#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <cstring>
#include <memory>
#include <mlsgd/core/types.hpp>
#include <new>
#include <type_traits>

namespace mlsgd::detail {

/// Zeroed storage aligned to a cache line. Large buffers are mapped, so that pages which are never
/// touched cost nothing and freed ones go back to the system at once.
template <class T>
requires std::is_trivial_v<T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size)
      : size_(size), data_(allocate(bytes_for(size)), Release{bytes_for(size)}) {}

  [[nodiscard]] Index size() const { return data_ ? size_ : 0; }
  [[nodiscard]] T* data() { return data_.get(); }
  [[nodiscard]] const T* data() const { return data_.get(); }
  T& operator[](Index i) { return data_.get()[i]; }
  const T& operator[](Index i) const { return data_.get()[i]; }

 private:
  static constexpr std::size_t cache_line = 64;
  static constexpr std::size_t mapped_from = std::size_t{1} << 17;
  static constexpr std::size_t huge_pages_from = std::size_t{1} << 22;

  struct Release {
    std::size_t bytes;
    void operator()(T* data) const {
      if (bytes >= mapped_from) {
        munmap(data, bytes);
      } else {
        std::free(data);
      }
    }
  };

  static std::size_t bytes_for(Index size) {
    return (static_cast<std::size_t>(size) * sizeof(T) / cache_line + 1) * cache_line;
  }

  static T* allocate(std::size_t bytes) {
    if (bytes < mapped_from) {
      void* data = std::aligned_alloc(cache_line, bytes);
      if (data == nullptr) throw std::bad_alloc();
      return static_cast<T*>(std::memset(data, 0, bytes));
    }
    void* data = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (data == MAP_FAILED) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (bytes >= huge_pages_from) madvise(data, bytes, MADV_HUGEPAGE);
#endif
    return static_cast<T*>(data);
  }

  Index size_ = 0;
  std::unique_ptr<T, Release> data_{nullptr, Release{0}};
};

}  // namespace mlsgd::detail
