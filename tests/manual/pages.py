"""The manual's pages and their blocks of code."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WRITTEN = [page for page in PAGES if page.parent.name != "reference"]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [code for name, code in BLOCK.findall(page.read_text()) if name == language]


def is_quoted(code, folder, pattern):
    """Blanks do not count."""
    def packed(text):
        return "".join(text.split())
    return any(packed(code) in packed(path.read_text()) for path in (ROOT / folder).rglob(pattern))
