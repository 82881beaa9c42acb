"""Follows the manual as a reader does, with a small budget."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from pages import BLOCK, PAGES, ROOT, WRITTEN, blocks, is_quoted

PROGRAM = Path(os.environ.get("MLSGD", ROOT / "build/release/bin/mlsgd"))
SMALL_BUDGET = ["--set", 'budget={"work": 8e6}']


def anchors(page):
    titles = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    linked = set()
    for page in PAGES:
        text = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text()))
        for name, anchor in set(re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text)):
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), (page, name)
            assert not anchor or anchor in anchors(target), (page, name, anchor)
            linked.add(target)
    assert {*PAGES[1:], *(ROOT / "docs/images").iterdir()} <= linked


def test_the_files_that_it_names_exist():
    for page in WRITTEN:
        for name in re.findall(r"(?<![\w/])(?:examples|tests|benchmarks|cmake|docs)/[\w./]*\w",
                               page.read_text()):
            assert (ROOT / name).exists(), (page, name)


def commands(code):
    """Those of the program. The others build and install, which .ci/run does."""
    for line in code.splitlines():
        for words in (shlex.split(part, comments=True) for part in line.split("&&")):
            if words[:1] == ["mlsgd"]:
                yield [PROGRAM, *words[1:], *SMALL_BUDGET]
            elif words[:1] == ["mlsgd-plot"]:
                yield [sys.executable, PROGRAM.with_name("mlsgd-plot"), *words[1:], "--dpi", "30"]


@pytest.mark.parametrize("page", WRITTEN, ids=lambda page: page.stem)
def test_its_code_runs(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for code in blocks(page, "json"):
        if code.startswith("{"):
            name = re.search(r"Save this as `(.*?)`", page.read_text())
            path = tmp_path / (name[1] if name else "problem.json")
            path.write_text(json.dumps(json.loads(code)))
            subprocess.run([PROGRAM, "solve", path, *SMALL_BUDGET], cwd=tmp_path, check=True)
        else:
            assert is_quoted(code.strip().rstrip(","), "examples/problems", "*.json"), code
    for code in blocks(page, "sh"):
        for words in commands(code):
            subprocess.run(words, cwd=tmp_path, check=True)
    if script := "\n".join(blocks(page, "python")):
        pytest.importorskip("mlsgd")
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
