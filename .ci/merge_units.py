"""Merges the translation units of a build into one, so that templates are instantiated once.

Usage: merge_units.py [--without-long] BUILD OUT PATTERN [FILE...]

It takes the FILEs, and the units in BUILD/compile_commands.json whose sources match PATTERN. It
writes OUT.cpp, and the include paths to OUT.flags. Each target gets a namespace of its own.
With --without-long, the test cases that are tagged [long] are left out.
"""

import json
import re
import shlex
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INCLUDE = re.compile(r'^#include ([<"])(.+?)[>"]', re.MULTILINE)
IFDEF = re.compile(r"^#ifdef (\w+)\n(?:#include .*\n)+#endif", re.MULTILINE)
LONG_CASE = re.compile(r'^TEST_CASE\([^{]*\[long\][^{]*\{\n(?:(?!\}).*\n)*\}$', re.MULTILINE)


@dataclass
class Unit:
    sources: list[Path]
    definitions: list[str]


def read_units(build: Path, pattern: str) -> tuple[list[Unit], list[str]]:
    """A unit for each target, and the options that find their headers."""
    units: dict[str, Unit] = {}
    options: list[str] = []
    seen: set[Path] = set()
    for entry in json.loads((build / "compile_commands.json").read_text()):
        file = Path(entry["file"])
        sources = [file]
        if file.parent.name == "Unity":
            sources = [Path(name) for _, name in INCLUDE.findall(file.read_text())]
        sources = [source for source in sources if source.is_relative_to(ROOT)
                   and source not in seen and re.search(pattern, str(source.relative_to(ROOT)))]
        if not sources:
            continue
        seen.update(sources)
        words = shlex.split(entry["command"].replace("-isystem ", "-isystem"))
        options += [word for word in words if word.startswith(("-I", "-isystem"))]
        target = words[words.index("-o") + 1].partition(".dir/")[0]
        definitions = [word[2:] for word in words if word.startswith("-D")]
        units.setdefault(target, Unit([], definitions)).sources += sources
    return list(units.values()), list(dict.fromkeys(options))


def included(unit: Unit, folders: list[Path]) -> list[str]:
    """All that a unit includes, directly or through local headers, spelt as in an #include."""
    found: dict[str, None] = {}
    waiting = list(unit.sources)
    defined = {definition.partition("=")[0] for definition in unit.definitions}
    for file in waiting:
        text = IFDEF.sub(lambda block: block[0] if block[1] in defined else "", file.read_text())
        for bracket, name in INCLUDE.findall(text):
            places = [folder / name for folder in (file.parent, *folders)]
            local = next((place.resolve() for place in places if place.exists()), None)
            if bracket == "<" or local is None:
                found[f"<{name}>"] = None
            elif local not in waiting:
                waiting.append(local)
                found[f'"{local}"'] = None
    return list(found)


def text_of(source: Path, without_long: bool) -> str:
    text = source.read_text()
    if without_long and LONG_CASE.search(text):
        text = LONG_CASE.sub(lambda case: "\n" * case[0].count("\n"), text)
        text = INCLUDE.sub(lambda line: f'#include "{beside}"'
                           if (beside := source.parent / line[2]).is_file() else line[0], text)
        return f'#line 1 "{source}"\n{text}'
    return f'#include "{source}"  // NOLINT(bugprone-suspicious-include)'


def merged(units: list[Unit], folders: list[Path], without_long: bool) -> str:
    # What is not one unit's own must be included before any namespace opens.
    uses = Counter(name for unit in units for name in included(unit, folders))
    lines = [f"#if __has_include({name})\n#include {name}\n#endif"
             for name, count in uses.items() if name.startswith("<") or count > 1]
    for number, unit in enumerate(units):
        macros = [definition.partition("=")[::2] for definition in unit.definitions]
        macros.append(("LLVMFuzzerTestOneInput", f"fuzz_{number}"))
        body = [text_of(source, without_long) for source in unit.sources]
        if not any("\nnamespace mlsgd" in source.read_text() for source in unit.sources):
            # A unit that reopens a shared header's namespace must still see what is in it.
            shared = "".join(Path(name[1:-1]).read_text()
                             for name in included(unit, folders)
                             if name.startswith('"') and uses[name] > 1)
            bridges = [f"namespace {name} {{ using namespace ::{name}; }}"
                       for name in re.findall(r"^namespace (?!mlsgd)(\w+) {", shared, re.MULTILINE)]
            body = [f"namespace unit_{number} {{", *bridges, *body, "}"]
        lines += [f"#undef {name}\n#define {name} {value or 1}" for name, value in macros] + body
        lines += [f"#undef {name}" for name, _ in macros if name != "NDEBUG"]
    return "\n".join(lines) + "\n"


def main() -> None:
    without_long = sys.argv[1] == "--without-long"
    build, out, pattern, *files = sys.argv[1 + without_long:]
    units, options = read_units(Path(build), pattern)
    units += [Unit([Path(file).resolve()], []) for file in files]
    folders = [Path(option[2:]) for option in options if option.startswith("-I")]
    Path(f"{out}.cpp").write_text(merged(units, folders, without_long))
    Path(f"{out}.flags").write_text("\n".join(map(shlex.quote, options)) + "\n")


if __name__ == "__main__":
    main()
