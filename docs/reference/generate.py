"""Writes the reference of all public names, from the headers as clang parses them.

Usage: generate.py [--check]

With --check it writes nothing, and fails if a page is out of date.
"""

import re
import subprocess
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from clang.cindex import AccessSpecifier, Cursor, CursorKind, Diagnostic, Index, TranslationUnit

PAGES = Path(__file__).resolve().parent
ROOT = PAGES.parents[1]
HEADERS = ROOT / "include" / "mlsgd"
NOTICE = "<!-- Made by generate.py from the headers. Change those, and run it. -->\n"

CLASSES = {CursorKind.CLASS_DECL, CursorKind.STRUCT_DECL, CursorKind.CLASS_TEMPLATE,
           CursorKind.CLASS_TEMPLATE_PARTIAL_SPECIALIZATION}
FUNCTIONS = {CursorKind.FUNCTION_DECL, CursorKind.FUNCTION_TEMPLATE, CursorKind.CXX_METHOD,
             CursorKind.CONSTRUCTOR, CursorKind.CONVERSION_FUNCTION}
NO_MEMBERS = {CursorKind.CXX_ACCESS_SPEC_DECL, CursorKind.DESTRUCTOR, CursorKind.STATIC_ASSERT,
              CursorKind.TEMPLATE_TYPE_PARAMETER, CursorKind.TEMPLATE_NON_TYPE_PARAMETER,
              CursorKind.TEMPLATE_TEMPLATE_PARAMETER}
NOISE = re.compile(r"\[\[[\w:, ]+\]\]\s*|\b(inline|MLSGD_[A-Z_]+)\s+|\s*// NOLINT.*")


@dataclass
class Header:
    names: list[str] = field(default_factory=list)
    declarations: dict[tuple[str, int], str] = field(default_factory=dict)


@cache
def source_of(path: str) -> bytes:
    return Path(path).read_bytes()


def text_between(cursor: Cursor, start: int, end: int | None = None) -> str:
    return source_of(cursor.location.file.name)[start:end].decode()


def start_of(cursor: Cursor) -> int:
    """Clang knows no start for a template that only its `auto` parameters make one."""
    if cursor.extent.start.offset > 0:
        return int(cursor.extent.start.offset)
    return source_of(cursor.location.file.name).rfind(b"\n", 0, cursor.location.offset) + 1


def comment_above(cursor: Cursor) -> list[str]:
    *above, beside = text_between(cursor, 0, start_of(cursor)).split("\n")
    lines: list[str] = []
    while not NOISE.sub("", beside).strip() and re.match(r"\s*///", above[-1] if above else ""):
        lines.insert(0, above.pop().strip())
    return lines


def head_of(cursor: Cursor) -> str:
    """A function's or a class's text before its body and its initialisers."""
    name_end = cursor.location.offset + 1
    rest = text_between(cursor, name_end)
    depth = 0
    for mark in re.finditer(r"[][(){};]|\s: ", rest):
        before = rest[:mark.start()]
        opens_requirements = re.search(r"requires requires ?(\([^(){}]*\))?\s*$", before)
        if mark[0] in "([" or (mark[0] == "{" and (depth > 0 or opens_requirements)):
            depth += 1
        elif mark[0] in ")]}":
            depth -= 1
        elif depth == 0 and (mark[0] in "{;" or cursor.kind in FUNCTIONS):
            rest = before
            break
    return text_between(cursor, start_of(cursor), name_end) + rest.rstrip()


def members_of(cursor: Cursor) -> Iterator[Cursor]:
    """Also those that come from a base in `detail`."""
    for child in cursor.get_children():
        if child.kind == CursorKind.CXX_BASE_SPECIFIER:
            named = [part.referenced for part in child.get_children() if part.referenced]
            if child.access_specifier == AccessSpecifier.PUBLIC and "detail::" in child.spelling:
                base = next(part for part in named if part.kind in CLASSES)
                yield from (member for member in members_of(base.get_definition())
                            if member.spelling.partition("<")[0] != base.spelling)
        elif (child.access_specifier == AccessSpecifier.PUBLIC and child.kind not in NO_MEMBERS
              and child.kind.is_declaration()):
            yield child


def declaration_of(cursor: Cursor) -> str:
    if cursor.kind == CursorKind.FRIEND_DECL:
        friend = [child for child in cursor.get_children() if child.kind in FUNCTIONS]
        return declaration_of(friend[0]) if friend else ""
    if cursor.kind in CLASSES:
        # Of the members that one statement declares, the last spans them all.
        members = {start_of(member): member for member in members_of(cursor)}
        body = "\n".join(filter(None, map(declaration_of, members.values())))
        head = head_of(cursor)
        label = "public:\n" if body and f"class {cursor.spelling}" in head else ""
        text = f"{head} {{\n{label}{body}\n}};" if cursor.is_definition() else ""
    elif cursor.kind in FUNCTIONS:
        text = head_of(cursor) + ";"
    else:
        rest = re.match(r"[^;]*;( *///<.*)?", text_between(cursor, cursor.extent.end.offset))
        text = text_between(cursor, start_of(cursor), cursor.extent.end.offset)
        text += rest[0] if rest else ";"
    return "\n".join([*comment_above(cursor), NOISE.sub("", text)]) if text else ""


def public_names(scope: Cursor, prefix: str = "") -> Iterator[tuple[str, Cursor]]:
    for child in scope.get_children():
        if child.kind == CursorKind.NAMESPACE:
            if child.spelling != "detail":
                own = f"{child.spelling}::"
                is_inline = text_between(child, start_of(child)).startswith("inline")
                yield from public_names(child, prefix + ("" if is_inline else own))
        elif child.kind != CursorKind.STATIC_ASSERT and child.semantic_parent.kind not in CLASSES:
            yield prefix, child


def read_headers() -> dict[Path, Header]:
    everything = "".join(f'#include "{path}"\n' for path in sorted(HEADERS.rglob("*.hpp")))
    builtins = subprocess.check_output(["clang", "-print-resource-dir"], text=True).strip()
    flags = ["-std=c++20", "-w", f"-I{HEADERS.parent}", f"-resource-dir={builtins}",
             "-I/usr/include/eigen3", "-DMPICH_SKIP_MPICXX",
             f"-I/usr/include/{sysconfig.get_config_var('MULTIARCH')}/mpich"]
    unit = Index.create().parse("all.cpp", flags, [("all.cpp", everything)],
                                TranslationUnit.PARSE_SKIP_FUNCTION_BODIES)
    errors = [str(one) for one in unit.diagnostics if one.severity >= Diagnostic.Error]
    if errors:
        sys.exit("\n".join(errors))
    headers: dict[Path, Header] = defaultdict(Header)
    seen: set[str] = set()
    for scope in unit.cursor.get_children():
        for prefix, cursor in public_names(scope) if scope.spelling == "mlsgd" else ():
            text = declaration_of(cursor)
            if not text or (cursor.kind in FUNCTIONS and cursor.get_usr() in seen):
                continue
            seen.add(cursor.get_usr())
            header = headers[Path(cursor.location.file.name).relative_to(HEADERS)]
            header.declarations[prefix, start_of(cursor)] = text
            if re.fullmatch(r"\w+", cursor.spelling):
                header.names.append(prefix + cursor.spelling)
    return dict(sorted(headers.items()))


def synopsis(header: Header) -> str:
    scopes: dict[str, list[str]] = defaultdict(list)
    for (prefix, _), text in header.declarations.items():
        scopes[prefix].append(text)
    return "\n\n".join("\n\n".join([f"namespace {name[:-2]} {{", *texts, "}"] if name else texts)
                       for name, texts in scopes.items())


def purpose_of(header: Path) -> str:
    """The plain comment above a header's first namespace."""
    preamble = (HEADERS / header).read_text().partition("\nnamespace ")[0]
    lines = re.findall(r"^// (.*\n)", preamble, re.MULTILINE)
    return "".join(lines) + "\n" if lines else ""


def pages_of(headers: dict[Path, Header]) -> dict[str, str]:
    pages: dict[str, str] = {}
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for path, header in headers.items():
        page = f"{path.parts[0]}.md"
        pages.setdefault(page, f"{NOTICE}\n# `{path.parts[0]}/`\n\n[All names](README.md)\n")
        code = subprocess.check_output(["clang-format", "--assume-filename=reference.hpp"],
                                       input=synopsis(header) + "\n", text=True, cwd=ROOT)
        pages[page] += f"\n## `<mlsgd/{path}>`\n\n{purpose_of(path)}```cpp\n{code}```\n"
        for name in header.names:
            anchor = re.sub(r"\W", "", f"mlsgd{path}")
            places[name][f"[{path}]({page}#{anchor})"] = None
    folders = ", ".join(f"[{page[:-3]}]({page})" for page in pages)
    rows = "".join(f"| `{name}` | {', '.join(places[name])} |\n"
                   for name in sorted(places, key=lambda name: (name.lower(), name)))
    pages["README.md"] = (
        f"{NOTICE}\n# Reference\n\nEvery public name of the namespace `mlsgd`. Those in `detail` "
        f"are not public, and may change.\n\nBy folder: {folders}.\n\n"
        f"| Name | Header |\n|---|---|\n{rows}")
    return pages


def main() -> None:
    headers = read_headers()
    pages = pages_of(headers)
    stale = [name for name in {*pages, *(path.name for path in PAGES.glob("*.md"))}
             if not (PAGES / name).exists() or (PAGES / name).read_text() != pages.get(name)]
    if sys.argv[1:] == ["--check"]:
        if stale:
            sys.exit(f"Run docs/reference/generate.py, for {', '.join(sorted(stale))}")
        return
    for name in stale:
        if name in pages:
            (PAGES / name).write_text(pages[name])
        else:
            (PAGES / name).unlink()


if __name__ == "__main__":
    main()
