// The module mlsgd._core. It is one unit, since its headers take most of the time to compile.

#include "commands.hpp"
#include "minimize.hpp"

namespace mlsgd::python {
namespace {

/// A path or a quoted file need not be UTF-8.
py::object text_of(std::string_view bytes) {
  return py::bytes(bytes).attr("decode")("utf-8", "backslashreplace");
}

void raise_as(const char* name, const std::exception& error) {
  PyErr_SetObject(py::module_::import("mlsgd.errors").attr(name).ptr(),
                  text_of(error.what()).ptr());
}

void translate(std::exception_ptr failure) {
  try {
    std::rethrow_exception(std::move(failure));
  } catch (const MemoryExceeded& error) {
    raise_as("MemoryExceeded", error);
  } catch (const InvalidInput& error) {
    raise_as("InvalidInput", error);
  } catch (const MemoryRanOut& error) {
    raise_as("MemoryRanOut", error);
  } catch (const WriteFailed& error) {
    raise_as("WriteFailed", error);
  } catch (const Error& error) {
    raise_as("ComputationFailed", error);
  }
}

struct StopFlag {
  std::atomic<bool> wanted = false;
};

}  // namespace

PYBIND11_MODULE(_core, core) {
  py::register_local_exception_translator(translate);
  core.attr("version") = MLSGD_VERSION;
  core.def("read_problem", read_problem);
  core.def("run_command", [](const Words& line, const Words& values) {
    const py::gil_scoped_release unlocked;
    const int status = run_command(line, values);
    std::fflush(stdout);
    return status;
  });
  core.def("stop_commands", stop_commands);
  py::class_<StopFlag>(core, "StopFlag").def(py::init()).def("set", [](StopFlag& flag) {
    flag.wanted = true;
  });
  core.def("minimize", [](py::handle statement, py::handle make_adapter, const StopFlag& stop) {
    return minimize_statement(statement, make_adapter, stop.wanted);
  });
}

}  // namespace mlsgd::python
