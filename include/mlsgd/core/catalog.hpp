#pragma once

#include <array>
#include <concepts>
#include <utility>

namespace mlsgd::detail {

/// A level, and up to two more numbers such as lanes and ranks.
using CatalogKey = std::array<int, 3>;

/// A few values by key, at addresses that never change. Each kind of std::map would add a third of
/// a second to the time that a user's program takes to compile.
template <class Value>
class Catalog {
 public:
  Catalog() = default;
  Catalog(const Catalog&) = delete;
  Catalog& operator=(const Catalog&) = delete;
  ~Catalog() { clear(); }

  /// Null if there is none.
  [[nodiscard]] Value* find(const CatalogKey& key) const {
    Entry* entry = first_;
    while (entry != nullptr && entry->key != key) entry = entry->next;
    return entry != nullptr ? &entry->value : nullptr;
  }

  /// The value under `key`, which `make` gives if there is none yet.
  template <std::invocable Make>
  Value& get(const CatalogKey& key, const Make& make) {
    if (Value* found = find(key)) return *found;
    auto* entry = new Entry{key, make(), nullptr};
    entry->next = std::exchange(first_, entry);
    return entry->value;
  }

  Value& operator[](const CatalogKey& key) {
    return get(key, [] { return Value(); });
  }

  template <std::invocable<const CatalogKey&, const Value&> Visit>
  void for_each(const Visit& visit) const {
    for (const Entry* entry = first_; entry != nullptr; entry = entry->next)
      visit(entry->key, entry->value);
  }

  template <std::predicate<const CatalogKey&> Unwanted>
  void erase_if(const Unwanted& unwanted) {
    for (Entry** link = &first_; *link != nullptr;) {
      if (unwanted((*link)->key)) {
        delete std::exchange(*link, (*link)->next);
      } else {
        link = &(*link)->next;
      }
    }
  }

  void clear() {
    while (first_ != nullptr) delete std::exchange(first_, first_->next);
  }

 private:
  struct Entry {
    CatalogKey key;
    Value value;
    Entry* next;
  };

  Entry* first_ = nullptr;
};

}  // namespace mlsgd::detail
