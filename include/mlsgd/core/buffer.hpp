#pragma once

#include <cstdlib>
#include <cstring>
#include <mlsgd/core/system.hpp>
#include <mlsgd/core/types.hpp>
#include <new>
#include <type_traits>
#include <utility>

namespace mlsgd::detail {

/// Zeroed bytes aligned to a cache line. Large blocks are mapped, so that pages which are never
/// touched cost nothing and freed ones go back to the system at once.
class Allocated {
 public:
  Allocated() = default;
  [[gnu::noinline]] explicit Allocated(std::size_t bytes)
      : bytes_((bytes / cache_line + 1) * cache_line) {
    if (bytes_ < mapped_from) {
      data_ = std::aligned_alloc(cache_line, bytes_);
      if (data_ == nullptr) throw std::bad_alloc();
      std::memset(data_, 0, bytes_);
      return;
    }
    data_ = mmap(nullptr, bytes_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (data_ == MAP_FAILED) throw std::bad_alloc();
    if (bytes_ >= huge_pages_from) prefer_huge_pages(data_, bytes_);
  }

  Allocated(Allocated&& other) noexcept { *this = std::move(other); }

  Allocated& operator=(Allocated&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(bytes_, other.bytes_);
    other.release();
    return *this;
  }

  ~Allocated() { release(); }

  [[nodiscard]] void* data() const { return data_; }

 private:
  static constexpr std::size_t cache_line = 64;
  static constexpr std::size_t mapped_from = std::size_t{1} << 17;
  static constexpr std::size_t huge_pages_from = std::size_t{1} << 22;

  [[gnu::noinline]] void release() noexcept {
    if (bytes_ >= mapped_from) {
      munmap(data_, bytes_);
    } else {
      std::free(data_);
    }
    data_ = nullptr;
    bytes_ = 0;
  }

  void* data_ = nullptr;
  std::size_t bytes_ = 0;
};

/// Allocated values.
template <class T>
requires std::is_trivially_copyable_v<T> && std::is_trivially_default_constructible_v<T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(Index size) : size_(size), block_(static_cast<std::size_t>(size) * sizeof(T)) {}

  [[nodiscard]] Index size() const { return data() != nullptr ? size_ : 0; }
  [[nodiscard]] T* data() { return static_cast<T*>(block_.data()); }
  [[nodiscard]] const T* data() const { return static_cast<const T*>(block_.data()); }
  T& operator[](Index i) { return data()[i]; }
  const T& operator[](Index i) const { return data()[i]; }

 private:
  Index size_ = 0;
  Allocated block_;
};

}  // namespace mlsgd::detail
