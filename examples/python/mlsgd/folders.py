"""Temporary folders that last as long as a result needs them, and go where it goes."""

from __future__ import annotations

import multiprocessing
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Optional


def remove(path: Path, owner: int) -> None:
    # A forked process must leave its parent's files alone.
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


class Scratch:
    """A folder that is removed with the last reference to this object.

    A pickle holds its files, and they are written again when the path is needed. A pool's worker
    may end without cleaning up, so there they stay in memory between uses.
    """

    def __init__(self, files: Optional[dict[str, bytes]] = None) -> None:
        self._files = files or {}
        self._path: Optional[Path] = None
        self._lock = threading.RLock()
        self._is_lent = False

    def path(self) -> Path:
        """For the user, so the folder stays."""
        with self.opened() as path:
            self._is_lent = True
            return path

    @contextmanager
    def opened(self) -> Iterator[Path]:
        with self._lock:
            if self._path is not None:
                yield self._path
                return
            path = Path(tempfile.mkdtemp(prefix="mlsgd-"))
            discard = weakref.finalize(self, remove, path, os.getpid())
            for name, content in self._files.items():
                (path / name).parent.mkdir(parents=True, exist_ok=True)
                (path / name).write_bytes(content)
            self._path, self._files = path, {}
            try:
                yield path
            finally:
                if multiprocessing.parent_process() is not None and not self._is_lent:
                    self._files, self._path = self._contents(), None
                    discard()

    def _contents(self) -> dict[str, bytes]:
        if self._path is None:
            return self._files
        return {str(file.relative_to(self._path)): file.read_bytes()
                for file in self._path.rglob("*") if file.is_file()}

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            return Scratch, (self._contents(),)


class Folder:
    """Where a run has its files: the user's `path`, or one within a Scratch that is open."""

    def __init__(self, path: Path, scratch: Optional[Scratch] = None) -> None:
        self._path, self._scratch = path, scratch
        self.is_temporary = scratch is not None
        if scratch is not None:
            with scratch.opened() as self._first_root:
                self._path = path.relative_to(self._first_root)

    def __truediv__(self, name: str) -> Folder:
        with self.opened() as path:
            return Folder(path / name, self._scratch)

    def path(self) -> Path:
        return self._path if self._scratch is None else self._scratch.path() / self._path

    @contextmanager
    def opened(self) -> Iterator[Path]:
        if self._scratch is None:
            yield self._path
        else:
            with self._scratch.opened() as root:
                yield root / self._path

    def relocated(self, value: Any) -> Any:
        """A JSON value of the run, with its paths leading to where the files are now."""
        if isinstance(value, dict):
            return {key: self.relocated(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [self.relocated(inner) for inner in value]
        if self._scratch and isinstance(value, str) and value.startswith(f"{self._first_root}/"):
            return str(self._scratch.path() / Path(value).relative_to(self._first_root))
        return value
