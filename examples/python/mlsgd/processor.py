"""Keeps a wheel from crashing on a processor that is older than the one it was built for."""

from __future__ import annotations

from pathlib import Path

AVX2 = {"avx2", "fma", "bmi1", "bmi2", "f16c", "movbe"}
NEEDED = {"x86-64-v3": AVX2,
          "x86-64-v4": AVX2 | {"avx512f", "avx512vl", "avx512bw", "avx512dq", "avx512cd"}}


def lacking(processor: str) -> list[str]:
    """The instructions of that -march which Linux does not list for this machine."""
    facts = Path("/proc/cpuinfo")
    if not facts.exists():
        return []
    return sorted(NEEDED.get(processor, set()) - set(facts.read_text().split()))


def require_processor() -> None:
    built_for = Path(__file__).with_name("processor.txt")
    if built_for.exists() and (missing := lacking(built_for.read_text())):
        raise ImportError(
            f"this wheel of mlsgd is for {built_for.read_text()} processors, and this one lacks "
            f"{', '.join(missing)}. Build it on this machine, or with MLSGD_PROCESSOR=x86-64.")
