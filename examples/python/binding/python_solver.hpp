#pragma once

// A PDESolver that calls Python. Vectors cross as bytes, so the module needs no NumPy to build, and
// serves any version of it.

#include <pybind11/pybind11.h>

#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/types.hpp>

namespace mlsgd::python {

namespace py = pybind11;

/// No std::exception, since the optimiser would take that for a failed sample, and perhaps go on.
struct Raised {
  py::error_already_set error;
};

/// Holds the interpreter's lock for one call, on any thread.
template <std::invocable Call>
auto in_python(const Call& call) {
  const bool new_to_python = PyGILState_GetThisThreadState() == nullptr;
  py::gil_scoped_acquire lock;
  // Python would otherwise set up each of oneTBB's workers anew for every call.
  if (new_to_python) lock.inc_ref();
  try {
    return call();
  } catch (const py::error_already_set& error) {
    throw Raised{error};
  }
}

inline py::bytearray bytes_of(In values) {
  return {reinterpret_cast<const char*>(values.data()), values.size() * sizeof(double)};
}

inline void copy_bytes(const py::bytes& bytes, Out values) {
  const std::string_view given = bytes;
  require(given.size() == values.size() * sizeof(double), "expected {} numbers, got {} bytes",
          values.size(), given.size());
  std::memcpy(values.data(), given.data(), given.size());
}

/// Wraps an Adapter of solvers.py.
class PythonSolver {
 public:
  PythonSolver(py::handle make_adapter, int level)
      : adapter_(in_python([&] { return make_adapter(level).release(); })) {}
  PythonSolver(PythonSolver&& other) noexcept : adapter_(std::exchange(other.adapter_, {})) {}
  ~PythonSolver() {
    const py::gil_scoped_acquire lock;
    adapter_.dec_ref();
  }

  double solve(const Vector& y, In z) {
    return in_python(
        [&] { return adapter_.attr("solve")(bytes_of(y), bytes_of(z)).cast<double>(); });
  }
  void gradient(Out g) {
    in_python([&] { copy_bytes(adapter_.attr("gradient")(), g); });
  }
  void outputs(Out values) {
    in_python([&] { copy_bytes(adapter_.attr("outputs")(), values); });
  }
  void output_gradient(In weights, Out g) {
    in_python([&] { copy_bytes(adapter_.attr("output_gradient")(bytes_of(weights)), g); });
  }

 private:
  py::handle adapter_;
};

struct PythonSolvers {
  py::handle make_adapter;
  std::vector<Index> level_nodes;

  PythonSolver operator()(int level) const { return {make_adapter, level}; }
  /// The optimiser also asks for the price of levels that it will not use.
  [[nodiscard]] Index nodes(int level) const {
    return level_nodes[std::min<std::size_t>(level, level_nodes.size() - 1)];
  }
};

}  // namespace mlsgd::python
