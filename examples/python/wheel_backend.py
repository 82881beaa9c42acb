"""Lets pip build the wheel. CMake lays out the packages, so all that is left is to pack them."""

from __future__ import annotations

import base64
import hashlib
import os
import platform
import re
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import zipfile
from pathlib import Path
from runpy import run_path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def chosen_processor() -> str:
    """A -march. On x86-64 it is never this very processor, so that the wheel runs on others."""
    if "MLSGD_PROCESSOR" in os.environ:
        return os.environ["MLSGD_PROCESSOR"]
    if platform.machine() != "x86_64":
        return ""
    lacking = run_path(str(HERE / "mlsgd/processor.py"))["lacking"]
    return "x86-64" if lacking("x86-64-v3") else "x86-64-v3"


def built_files(build: Path) -> dict[str, bytes]:
    processor = chosen_processor()
    if processor not in ("", "x86-64", "x86-64-v3", "x86-64-v4"):
        sys.exit(f"MLSGD_PROCESSOR must be x86-64, x86-64-v3 or x86-64-v4, got {processor}")
    flags = f"-O2 -DNDEBUG -march={processor}" if processor else "-O2 -DNDEBUG"
    options = [f"-DMLSGD_{name}=OFF" for name in
               ("NATIVE", "WITH_MPI", "BUILD_TESTS", "BUILD_BENCHMARKS", "INSTALL")]
    subprocess.run(["cmake", "-S", ROOT, "-B", build, "-DCMAKE_BUILD_TYPE=Release", *options,
                    f"-DCMAKE_CXX_FLAGS_RELEASE={flags}", "-DCMAKE_MODULE_LINKER_FLAGS_RELEASE=-s",
                    "-DCMAKE_SKIP_RPATH=ON", f"-DMLSGD_PYTHON={sys.executable}"], check=True)
    # No more than four units are large, and each takes over a gigabyte to compile.
    jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or str(min(os.cpu_count() or 1, 4))
    subprocess.run(["cmake", "--build", build, "--target", "mlsgd_python", "--parallel", jobs],
                   check=True)
    packages = build / "python"
    (packages / "mlsgd/processor.txt").write_text(processor)
    return {path.relative_to(packages).as_posix(): path.read_bytes()
            for path in sorted(packages.glob("*/*"))}


def version() -> str:
    project = (ROOT / "CMakeLists.txt").read_text()
    return str(re.findall(r"project\(mlsgd VERSION (\S+)", project)[0])


def metadata() -> str:
    project = tomllib.loads((HERE / "pyproject.toml").read_text())["project"]
    lines = ["Metadata-Version: 2.1", f"Name: {project['name']}", f"Version: {version()}",
             f"Summary: {project['description']}", f"Requires-Python: {project['requires-python']}"]
    lines += [f"Requires-Dist: {name}" for name in project["dependencies"]]
    for extra, names in project["optional-dependencies"].items():
        lines.append(f"Provides-Extra: {extra}")
        lines += [f'Requires-Dist: {name}; extra == "{extra}"' for name in names]
    return "\n".join(lines) + "\n"


def record_line(name: str, content: bytes) -> str:
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
    return f"{name},sha256={digest},{len(content)}\n"


def build_wheel(wheel_directory: str, config_settings: Any = None,
                metadata_directory: Any = None) -> str:
    (ROOT / "build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="wheel-", dir=ROOT / "build") as build:
        files = built_files(Path(build))
    python = f"cp{sys.version_info.major}{sys.version_info.minor}"
    tag = f"{python}-{python}{sys.abiflags}-{re.sub('[-.]', '_', sysconfig.get_platform())}"
    info = f"mlsgd-{version()}.dist-info"
    files[f"{info}/METADATA"] = metadata().encode()
    files[f"{info}/WHEEL"] = (
        f"Wheel-Version: 1.0\nGenerator: mlsgd\nRoot-Is-Purelib: false\nTag: {tag}\n".encode())
    record = "".join(record_line(name, content) for name, content in files.items())
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    wheel = f"mlsgd-{version()}-{tag}.whl"
    with zipfile.ZipFile(Path(wheel_directory) / wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return wheel


def build_sdist(sdist_directory: str, config_settings: Any = None) -> str:
    sys.exit("mlsgd has no source distribution, since its sources lie above this folder. "
             "Build a wheel, or install from the repository.")
