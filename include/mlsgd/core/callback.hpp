#pragma once

#include <concepts>
#include <type_traits>

namespace mlsgd::detail {

/// Refers to a callable without owning it, so that code which calls it is compiled once.
template <class... Args>
class Callback {
 public:
  template <std::invocable<Args...> Body>
  requires(!std::same_as<Body, Callback>) Callback(const Body& body)
      : body_(&body), call_([](const void* erased, Args... args) {
          (*static_cast<const Body*>(erased))(args...);
        }) {}

  void operator()(Args... args) const { call_(body_, args...); }

 private:
  const void* body_;
  void (*call_)(const void*, Args...);
};

}  // namespace mlsgd::detail
