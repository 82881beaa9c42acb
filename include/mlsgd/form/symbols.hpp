#pragma once

#include <mlsgd/form/statement.hpp>

// The numbers, vectors and matrices that a form's lambdas compute with (docs/forms.md). Each lambda
// is called once, and what it does with them is recorded.

namespace mlsgd::form {

/// A number at a point of the domain. `Tests` is 1 if it is linear in the test function, else 0.
template <int Dim, int Tests = 0>
class Scalar {
  using Ref = detail::forms::Ref;
  using Statement = detail::forms::Statement;

 public:
  Scalar() = default;
  Scalar(double value) requires(Tests == 0) : value_(value) {}
  /// For the library's own use, as are the next two.
  Scalar(Statement* statement, Ref ref) : statement_(statement), ref_(ref) {}

  [[nodiscard]] Statement* statement() const { return statement_; }

  [[nodiscard]] Ref in(Statement& statement) const {
    require(statement_ == nullptr || statement_ == &statement,
            "weak form: a value of one lambda was kept for another");
    return statement_ != nullptr ? ref_ : statement.graph.constant(value_);
  }

  template <std::same_as<double> Plain>
  operator Plain() const {
    static_assert(
        sizeof(Plain) == 0,
        "mlsgd: a form called a function that has no derivative here; use exp, log, sqrt, "
        "pow, abs, min, max, sin, cos, atan, tanh or erf, without std::");
    return value_;
  }

  template <std::same_as<bool> Plain>
  explicit operator Plain() const {
    static_assert(sizeof(Plain) == 0,
                  "mlsgd: a form cannot branch on its values; write where(condition, a, b)");
    return false;
  }

  /// For the library's own use. Plain numbers are computed at once.
  template <int A, int B = 0, int C = 0>
  static Scalar of(detail::forms::Op op, Scalar<Dim, A> a, Scalar<Dim, B> b = {},
                   Scalar<Dim, C> c = {}) {
    using detail::forms::Op;
    Statement* const found = a.statement_   ? a.statement_
                             : b.statement_ ? b.statement_
                                            : c.statement_;
    Scalar result;
    if (found == nullptr) {
      result.value_ = a.value_;
      if (op >= Op::add)
        detail::forms::compute<1>(op, &result.value_, &a.value_, &b.value_, &c.value_);
      return result;
    }
    require(op != Op::less ||
                !(found->is_comparison(a.in(*found)) || found->is_comparison(b.in(*found))),
            "weak form: it compares a comparison; write a < x && x < b");
    const bool is_unary = op < Op::add || op > Op::power;
    return {found, found->graph.make(op, a.in(*found), is_unary ? -1 : b.in(*found),
                                     op == Op::choose ? c.in(*found) : -1)};
  }

 private:
  template <int, int>
  friend class Scalar;

  Statement* statement_ = nullptr;
  Ref ref_ = 0;
  double value_ = 0;
};

/// A vector, or with vectors as entries a matrix, row by row.
template <std::semiregular Entry, int Size>
struct Tensor {
  std::array<Entry, Size> entries{};

  const Entry& operator[](Index i) const { return entries[checked(i)]; }
  Entry& operator[](Index i) { return entries[checked(i)]; }

  template <std::same_as<Point<Size>> Plain>
  operator Plain() const {
    static_assert(sizeof(Plain) == 0,
                  "mlsgd: a plain function of the position enters a form as at(function)");
    return {};
  }

 private:
  static Index checked(Index i) {
    require(i >= 0 && i < Size, "weak form: a vector of {} has no entry {}", Size, i);
    return i;
  }
};

}  // namespace mlsgd::form

namespace mlsgd::detail::forms {

template <class T>
struct TypeOf {
  static constexpr bool known = std::is_arithmetic_v<T>;
  static constexpr int dimension = 0, tests = 0, rank = 0, size = 0;
};
template <int Dim, int Tests>
struct TypeOf<form::Scalar<Dim, Tests>> {
  static constexpr bool known = true;
  static constexpr int dimension = Dim, tests = Tests, rank = 0, size = 0;
};
template <class Entry, int Size>
struct TypeOf<form::Tensor<Entry, Size>> : TypeOf<Entry> {
  static constexpr int rank = TypeOf<Entry>::rank + 1, size = Size;
};

template <class T>
concept Operand = TypeOf<T>::known;
template <class T>
concept Symbol = Operand<T> && !std::is_arithmetic_v<T>;
template <class... T>
concept Operands = (Operand<T> && ...) && (Symbol<T> || ...);
template <class... T>
inline constexpr int dimension_of = std::max({TypeOf<T>::dimension...});

template <int Size, std::invocable<int> EntryOf>
auto tensor_of(const EntryOf& entry_of) {
  form::Tensor<decltype(entry_of(0)), Size> found;
  for (int i = 0; i < Size; ++i) found[i] = entry_of(i);
  return found;
}

template <int Tests, Operand... T>
auto record(Op op, const T&... arguments) {
  constexpr int dim = dimension_of<T...>;
  return form::Scalar<dim, Tests>::of(op, form::Scalar<dim, TypeOf<T>::tests>(arguments)...);
}

/// Each entry, at the places of the cell that the operation stands for.
template <Symbol A>
A taken_elsewhere(Op op, const A& a) {
  if constexpr (TypeOf<A>::rank > 0) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return taken_elsewhere(op, a[i]); });
  } else {
    return A::of(op, a);
  }
}

/// A function that is not linear.
template <Operand... T>
auto function_of(Op op, const T&... arguments) {
  constexpr bool of_numbers = ((TypeOf<T>::rank == 0) && ...);
  static_assert(of_numbers, "mlsgd: this function of a form takes numbers, and not vectors");
  static_assert(((TypeOf<T>::tests == 0) && ...),
                "mlsgd: a form must be linear in the test function");
  if constexpr (of_numbers) {
    return record<0>(op, arguments...);
  } else {
    return form::Scalar<dimension_of<T...>>();
  }
}

template <Operand A, Operand B>
constexpr bool are_alike() {
  constexpr bool alike = TypeOf<A>::rank == TypeOf<B>::rank && TypeOf<A>::size == TypeOf<B>::size;
  static_assert(alike, "mlsgd: a form combines two values of different shapes");
  return alike;
}

template <Operand A, Operand B>
auto sum_of(Op op, const A& a, const B& b) {
  if constexpr (!are_alike<A, B>()) {
    return a;
  } else if constexpr (TypeOf<A>::rank > 0) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return sum_of(op, a[i], b[i]); });
  } else if constexpr (Operands<A, B>) {
    static_assert(TypeOf<A>::tests == TypeOf<B>::tests,
                  "mlsgd: each term of a form's sum needs the test function, or none does");
    return record<std::max(TypeOf<A>::tests, TypeOf<B>::tests)>(op, a, b);
  } else {
    return op == Op::add ? 1.0 * a + b : 1.0 * a - b;
  }
}

}  // namespace mlsgd::detail::forms

namespace mlsgd::form {

using detail::forms::Operand;
using detail::forms::Operands;
using detail::forms::Symbol;

// Operands go by value, so that a lambda need not capture a constant.

template <class A, class B>
requires Operands<A, B>
auto operator+(A a, B b) { return sum_of(detail::forms::Op::add, a, b); }

template <class A, class B>
requires Operands<A, B>
auto operator-(A a, B b) { return sum_of(detail::forms::Op::subtract, a, b); }

template <class A, class B>
requires Operands<A, B>
auto operator*(A a, B b) {
  using namespace detail::forms;
  static_assert(TypeOf<A>::rank == 0 || TypeOf<B>::rank == 0,
                "mlsgd: a form multiplies vectors and matrices with dot, inner or outer");
  if constexpr (TypeOf<A>::rank > 0 && TypeOf<B>::rank > 0) {
    return Scalar<dimension_of<A, B>, std::max(TypeOf<A>::tests, TypeOf<B>::tests)>();
  } else if constexpr (TypeOf<A>::rank > 0) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return b * a[i]; });
  } else if constexpr (TypeOf<B>::rank > 0) {
    return tensor_of<TypeOf<B>::size>([&](int i) { return a * b[i]; });
  } else {
    static_assert(TypeOf<A>::tests + TypeOf<B>::tests < 2,
                  "mlsgd: a form must be linear in the test function");
    return record<std::max(TypeOf<A>::tests, TypeOf<B>::tests)>(Op::multiply, a, b);
  }
}

template <class A, class B>
requires Operands<A, B>
auto operator/(A a, B b) {
  if constexpr (Symbol<B>) {
    return a * function_of(detail::forms::Op::divide, 1, b);
  } else {
    return a * (1.0 / b);
  }
}

auto operator-(Symbol auto a) { return -1 * a; }
auto operator+(Symbol auto a) { return a; }
auto& operator+=(Symbol auto& a, Operand auto b) { return a = a + b; }
auto& operator-=(Symbol auto& a, Operand auto b) { return a = a - b; }
auto& operator*=(Symbol auto& a, Operand auto b) { return a = a * b; }
auto& operator/=(Symbol auto& a, Operand auto b) { return a = a / b; }

}  // namespace mlsgd::form
