"""Loads the compiled module, or says what it needs."""

from .processor import require_processor

require_processor()
try:
    import mlsgd._core as core
except ModuleNotFoundError as error:
    raise ImportError("mlsgd was not built for this Python. Install it with pip, or build the "
                      "target mlsgd_python and import it from build/release/python.") from error
except ImportError as error:
    raise ImportError(f"{error}. mlsgd needs the versions of oneTBB, fmt and ICU that it was built "
                      "with; on Debian 12: libtbb12, libfmt9 and libicu72.") from error

__all__ = ["core"]
