#pragma once

#include <concepts>
#include <mlsgd/core/callback.hpp>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>
#include <span>
#include <string>
#include <string_view>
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
  void operator()(std::string_view name, T& value) {
    value = static_cast<T>(number(name, static_cast<double>(value)));
  }

  [[gnu::noinline]] void operator()(std::string_view name, std::vector<double>& values) {
    on_numbers(in_scope(name), values);
  }

  template <Stateful T>
  void operator()(std::string_view name, T& part) {
    within(name, [&] { part.visit(*this); });
  }

  template <Stateful T>
  void operator()(std::string_view name, std::vector<T>& parts) {
    std::size_t count = parts.size();
    (*this)(name, count);
    parts.resize(std::min(count, most_parts));
    within(name, [&] {
      for (std::size_t i = 0; i < parts.size(); ++i) (*this)(fmt::format("{}", i), parts[i]);
    });
  }

  /// A control or a gradient on the iterate's level. It may still be empty.
  [[gnu::noinline]] void control(std::string_view name, Vector& values) {
    on_control(in_scope(name), values);
  }

  /// Whether this loads a state from before the record existed.
  [[nodiscard]] bool lacks(std::string_view name) { return on_lacks(in_scope(name)); }
  /// The state's other records belong to an older design, and are not wanted.
  virtual void ignore_the_rest() {}

 private:
  static constexpr std::size_t most_parts = 4096;

  virtual void on_numbers(const std::string& name, std::vector<double>& values) = 0;
  virtual void on_control(const std::string& name, Vector& values) = 0;
  virtual bool on_lacks(const std::string& /*name*/) { return false; }

  [[nodiscard, gnu::noinline]] std::string in_scope(std::string_view name) const {
    return std::string(scope_).append(name);
  }

  [[gnu::noinline]] double number(std::string_view name, double value) {
    std::vector<double> held(1, value);
    (*this)(name, held);
    return held.empty() ? value : held.front();
  }

  [[gnu::noinline]] void within(std::string_view name, detail::Callback<> visit) {
    const std::size_t outer = scope_.size();
    scope_.append(name).append(".");
    visit();
    scope_.resize(outer);
  }

  std::string scope_;
};

namespace detail {

/// Looks at the controls alone.
inline void for_each_control(Callback<Archive&> visit, Callback<Vector&> action) {
  class Visitor final : public Archive {
   public:
    explicit Visitor(Callback<Vector&> each) : each_(each) {}

   private:
    void on_numbers(const std::string& /*name*/, std::vector<double>& /*values*/) override {}
    void on_control(const std::string& /*name*/, Vector& values) override { each_(values); }

    Callback<Vector&> each_;
  } visitor(action);
  visit(visitor);
}

template <std::destructible T>
void visit_if_stateful(Archive& archive, std::string_view name, T& part) {
  if constexpr (Stateful<T>) archive(name, part);
}

}  // namespace detail
}  // namespace mlsgd
