"""Arrays, tables and rasters as the files that the program reads."""

from __future__ import annotations

import hashlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


class File:
    """The bytes of a .csv or .asc file, or the array of a .npy file."""

    def __init__(self, content: Any, suffix: str = ".npy") -> None:
        self.suffix = suffix
        self.content = np.asarray(content, order="C") if suffix == ".npy" else content

    def name(self) -> str:
        """By its content, so that no run replaces a file which an earlier result names."""
        if self.suffix == ".npy":
            digest = hashlib.sha256(f"{self.content.dtype.str}{self.content.shape}".encode())
            digest.update(self.content.ravel().data)
        else:
            digest = hashlib.sha256(self.content)
        return digest.hexdigest()[:20] + self.suffix

    def saved(self, folder: Path) -> Path:
        path = folder / self.name()
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as unfinished:
                new = Path(unfinished, path.name)
                if self.suffix == ".npy":
                    np.save(new, self.content)
                else:
                    new.write_bytes(self.content)
                new.replace(path)
        return path

    def __eq__(self, other: object) -> bool:
        return isinstance(other, File) and self.name() == other.name()

    def __str__(self) -> str:
        """For messages, in the place of its path."""
        if self.suffix == ".npy":
            return f"the array of shape {self.content.shape}"
        return "the table" if self.suffix == ".csv" else "the grid"
