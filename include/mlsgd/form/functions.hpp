#pragma once

#include <mlsgd/form/symbols.hpp>

// What a form can do with its values. A call with any of them finds these without a namespace.

namespace mlsgd::form {

auto exp(Symbol auto a) { return function_of(detail::forms::Op::exp, a); }
auto log(Symbol auto a) { return function_of(detail::forms::Op::log, a); }
auto sqrt(Symbol auto a) { return function_of(detail::forms::Op::sqrt, a); }
auto sin(Symbol auto a) { return function_of(detail::forms::Op::sin, a); }
auto cos(Symbol auto a) { return function_of(detail::forms::Op::cos, a); }
auto atan(Symbol auto a) { return function_of(detail::forms::Op::atan, a); }
auto tanh(Symbol auto a) { return function_of(detail::forms::Op::tanh, a); }
auto erf(Symbol auto a) { return function_of(detail::forms::Op::erf, a); }
auto square(Operand auto a) { return a * a; }

/// A small whole exponent multiplies, so the base may be negative.
template <class A, class B>
requires Operands<A, B>
auto pow(A base, B exponent) {
  constexpr double most_factors = 16;
  auto found = function_of(detail::forms::Op::power, base, exponent);
  if constexpr (!Symbol<B> && std::same_as<A, decltype(found)>) {
    const double factors = std::abs(static_cast<double>(exponent));
    if (factors > most_factors || factors != std::floor(factors)) return found;
    found = 1.0;
    for (int k = 0; k < factors; ++k) found *= base;
    if (exponent < 0) found = 1 / found;
  }
  return found;
}

// A condition is 1 where it holds, and else 0.

template <class A, class B>
requires Operands<A, B>
auto operator<(A a, B b) { return function_of(detail::forms::Op::less, a, b); }
template <class A, class B>
requires Operands<A, B>
auto operator>(A a, B b) { return b < a; }
template <class A, class B>
requires Operands<A, B>
auto operator<=(A a, B b) { return 1 - (b < a); }
template <class A, class B>
requires Operands<A, B>
auto operator>=(A a, B b) { return 1 - (a < b); }
auto operator!(Symbol auto a) { return function_of(detail::forms::Op::choose, a, 0, 1); }
auto operator&&(Symbol auto a, Symbol auto b) { return !(!a + !b); }
auto operator||(Symbol auto a, Symbol auto b) { return !(!a * !b); }

/// a where the condition is not 0, and else b.
template <int Dim, Operand A, Operand B>
auto where(const Scalar<Dim>& condition, A a, B b) {
  using namespace detail::forms;
  if constexpr (!are_alike<A, B>()) {
    return a;
  } else if constexpr (TypeOf<A>::rank > 0) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return where(condition, a[i], b[i]); });
  } else {
    static_assert(TypeOf<A>::tests == TypeOf<B>::tests,
                  "mlsgd: both sides of `where` need the test function, or none does");
    return record<std::max(TypeOf<A>::tests, TypeOf<B>::tests)>(Op::choose, condition, a, b);
  }
}

template <class A, class B>
requires Operands<A, B>
auto min(A a, B b) { return where(b < a, b, a); }
template <class A, class B>
requires Operands<A, B>
auto max(A a, B b) { return where(a < b, b, a); }
auto abs(Symbol auto a) { return where(a < 0, -a, a); }

auto sign(Symbol auto a) { return where(a < 0, -1, 0 < a); }
auto tan(Symbol auto a) { return sin(a) / cos(a); }
auto cosh(Symbol auto a) { return (exp(a) + exp(-a)) / 2; }
/// A difference of exponentials would lose a small argument's digits.
auto sinh(Symbol auto a) { return tanh(a) * cosh(a); }

/// A vector of numbers, or a matrix of its rows.
template <Operand... Entries>
auto vec(Entries... entries) {
  using Common = decltype((... + (1.0 * entries)));
  const auto common = [](const auto& entry) -> Common {
    if constexpr (std::same_as<Common, std::decay_t<decltype(entry)>>) {
      return entry;
    } else {
      return Common{} + entry;
    }
  };
  return Tensor<Common, sizeof...(Entries)>{{common(entries)...}};
}

template <std::size_t Size>
auto vec(const std::array<double, Size>& entries) {
  return Tensor<double, Size>{entries};
}

template <int Size>
auto identity() {
  using detail::forms::tensor_of;
  return tensor_of<Size>(
      [](int i) { return tensor_of<Size>([&](int j) { return i == j ? 1.0 : 0.0; }); });
}

/// The sum of the products of all entries: a · b for vectors, A : B for matrices.
template <Operand A, Operand B>
auto inner(A a, B b) {
  using namespace detail::forms;
  if constexpr (!are_alike<A, B>()) {
    return Scalar<dimension_of<A, B>, std::max(TypeOf<A>::tests, TypeOf<B>::tests)>();
  } else if constexpr (TypeOf<A>::rank == 0) {
    return a * b;
  } else {
    auto sum = inner(a[0], b[0]);
    for (int i = 1; i < TypeOf<A>::size; ++i) sum += inner(a[i], b[i]);
    return sum;
  }
}

/// Of two vectors, a matrix and a vector, or two matrices.
template <Operand A, Operand B>
auto dot(A a, B b) {
  using namespace detail::forms;
  if constexpr (TypeOf<A>::rank > 1) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return dot(a[i], b); });
  } else if constexpr (TypeOf<B>::rank < 2 || TypeOf<A>::size != TypeOf<B>::size) {
    return inner(a, b);
  } else {
    auto sum = a[0] * b[0];
    for (int i = 1; i < TypeOf<A>::size; ++i) sum += a[i] * b[i];
    return sum;
  }
}

template <Operand Entry, int Size>
auto outer(const Tensor<Entry, Size>& a, Operand auto b) {
  return detail::forms::tensor_of<Size>([&](int i) { return a[i] * b; });
}

auto norm(Symbol auto a) { return sqrt(inner(a, a)); }

template <Operand Entry, int Rows, int Columns>
auto transpose(const Tensor<Tensor<Entry, Columns>, Rows>& a) {
  using detail::forms::tensor_of;
  return tensor_of<Columns>([&](int j) { return tensor_of<Rows>([&](int i) { return a[i][j]; }); });
}

auto sym(Symbol auto a) { return (a + transpose(a)) / 2; }

template <Operand Entry, int Size>
auto trace(const Tensor<Tensor<Entry, Size>, Size>& a) {
  return inner(a, identity<Size>());
}

/// det(A) A⁻ᵀ
template <Operand Entry, int Size>
requires Dimension<Size>
auto cofactor(const Tensor<Tensor<Entry, Size>, Size>& a) {
  auto found = a;
  for (int k = 0; k < Size * Size; ++k) {
    const auto from = [&](int down, int across) {
      return a[(k / Size + down) % Size][(k + across) % Size];
    };
    Entry& entry = found[k / Size][k % Size];
    if constexpr (Size == 1) entry = 1.0;
    if constexpr (Size == 2) entry = (k == 1 || k == 2 ? -1 : 1) * from(1, 1);
    if constexpr (Size == 3) entry = from(1, 1) * from(2, 2) - from(1, 2) * from(2, 1);
  }
  return found;
}

auto det(Symbol auto a) { return inner(a[0], cofactor(a)[0]); }
auto inverse(Symbol auto a) { return transpose(cofactor(a)) / det(a); }

/// Of any expression. Row i of a vector's gradient is that of its entry i.
template <Symbol A>
auto grad(A a) {
  using namespace detail::forms;
  if constexpr (TypeOf<A>::rank > 0) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return grad(a[i]); });
  } else {
    Statement* const statement = a.statement();
    return tensor_of<TypeOf<A>::dimension>([&](int axis) {
      return statement ? A(statement, statement->slope(a.in(*statement), axis)) : A();
    });
  }
}

/// The derivative in time of any expression. The control is constant within a period.
template <Symbol A>
A dt(A a) {
  using namespace detail::forms;
  if constexpr (TypeOf<A>::rank > 0) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return dt(a[i]); });
  } else {
    Statement* const statement = a.statement();
    return statement ? A(statement, statement->rate_of(a.in(*statement))) : A();
  }
}

/// Of a matrix, row by row.
template <Symbol A>
auto div(A a) {
  using namespace detail::forms;
  if constexpr (TypeOf<A>::rank > 1) {
    return tensor_of<TypeOf<A>::size>([&](int i) { return div(a[i]); });
  } else {
    return inner(grad(a), identity<TypeOf<A>::dimension>());
  }
}

/// The linear function that agrees with an expression at a cell's corners. Around a whole term, it
/// lumps that term.
auto nodal(Symbol auto a) { return taken_elsewhere(detail::forms::Op::nodal, a); }

/// An expression's value at the centre of the cell or facet.
auto centred(Symbol auto a) { return taken_elsewhere(detail::forms::Op::centred, a); }

/// Smooths an expression over a radius that is the same on every level, and keeps its integral.
template <int Dim>
Scalar<Dim> filtered(const Scalar<Dim>& a, double radius) {
  detail::forms::Statement* const statement = a.statement();
  return statement ? Scalar<Dim>(statement, statement->filtered(a.in(*statement), radius)) : a;
}

/// The time τ of streamline upwinding in a cell of size h. Add τ × residual × dot(velocity,
/// grad(v)) to an equation in which advection outweighs diffusion.
auto upwind_time(Symbol auto velocity, Operand auto diffusivity, Symbol auto h) {
  return centred(
      1 / sqrt(4 * inner(velocity, velocity) / square(h) + square(12 * diffusivity / square(h))));
}

}  // namespace mlsgd::form
