#pragma once

#include <concepts>
#include <mlsgd/core/types.hpp>
#include <span>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

namespace mlsgd {

class Archive;

/// A part of an optimiser that remembers something. One `visit` names its state, and serves to save
/// it, to load it, to move it to a finer level and to count its memory.
template <class T>
concept Stateful = requires(T part, Archive& archive) {
  part.visit(archive);
};

class Archive {
 public:
  virtual ~Archive() = default;

  /// A number, a flag or an enumerator. Integers are exact up to 2^53.
  template <class T>
  requires std::is_arithmetic_v<T> || std::is_enum_v<T>
  void operator()(const std::string& name, T& value) {
    std::vector<double> held = {static_cast<double>(value)};
    on_numbers(scope_ + name, held);
    if (!held.empty()) value = static_cast<T>(held.front());
  }

  void operator()(const std::string& name, std::vector<double>& values) {
    on_numbers(scope_ + name, values);
  }

  template <Stateful T>
  void operator()(const std::string& name, T& part) {
    const std::string outer = std::exchange(scope_, scope_ + name + ".");
    part.visit(*this);
    scope_ = outer;
  }

  template <Stateful T>
  void operator()(const std::string& name, std::vector<T>& parts) {
    std::size_t count = parts.size();
    (*this)(name, count);
    parts.resize(std::min(count, most_parts));
    for (std::size_t i = 0; i < parts.size(); ++i)
      (*this)(name + "." + std::to_string(i), parts[i]);
  }

  /// A control or a gradient on the iterate's level. It may still be empty.
  void control(const std::string& name, Vector& values) { on_control(scope_ + name, values); }

 private:
  static constexpr std::size_t most_parts = 4096;

  virtual void on_numbers(const std::string& name, std::vector<double>& values) = 0;
  virtual void on_control(const std::string& name, Vector& values) = 0;

  std::string scope_;
};

namespace detail {

/// Looks at the controls alone.
template <std::invocable<Vector&> Action>
class ControlVisitor final : public Archive {
 public:
  explicit ControlVisitor(Action action) : action_(std::move(action)) {}

 private:
  void on_numbers(const std::string& /*name*/, std::vector<double>& /*values*/) override {}
  void on_control(const std::string& /*name*/, Vector& values) override { action_(values); }

  Action action_;
};

template <std::destructible T>
void visit_if_stateful(Archive& archive, const std::string& name, T& part) {
  if constexpr (Stateful<T>) archive(name, part);
}

}  // namespace detail
}  // namespace mlsgd
