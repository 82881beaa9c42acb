"""Temporary folders that last as long as a result needs them."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from pathlib import Path


def remove(path: Path, owner: int) -> None:
    # A forked process must leave its parent's files alone.
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


class Scratch:
    """A folder that is removed with the last reference to this object."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mlsgd-"))
        weakref.finalize(self, remove, self.path, os.getpid())
