#!/usr/bin/env python3
"""Fails if a link in a Markdown page, or a page that any other file names, leads to no file or heading.

It also fails for a page that the manual's index does not list.
"""

import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
INDEX = ROOT / "docs/README.md"
FENCED = re.compile(r"(?ms)^ *```.*?^ *```")
LINK = re.compile(r"\]\((?!\w+:)([^)\s]+)\)")
NAMED_PAGE = re.compile(r"(?<![\w/.-])docs/[\w/-]+\.md(?:#[\w-]+)?")


@cache
def prose(page: Path) -> str:
    return FENCED.sub("", page.read_text())


@cache
def anchors(page: Path) -> set[str]:
    """As GitHub makes them: a heading that is repeated gets -1, -2 and so on."""
    titles = (re.sub(r"\]\([^)]*\)", "", title) for title in re.findall(r"(?m)^#+ +(.*\S)", prose(page)))
    counts = Counter(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)
    return {f"{slug}-{number}" if number else slug for slug, count in counts.items() for number in range(count)}


def links(file: Path) -> Iterator[tuple[str, Path, str]]:
    """Each as it is written, with its file and its anchor."""
    is_page = file.suffix == ".md"
    for link in LINK.findall(prose(file)) if is_page else NAMED_PAGE.findall(file.read_text(errors="replace")):
        path, _, anchor = link.partition("#")
        yield link, ((file.parent if is_page else ROOT) / path).resolve() if path else file, anchor


def faults(files: list[Path]) -> Iterator[str]:
    listed = {target for _, target, _ in links(INDEX)} | {INDEX}
    for file in files:
        name = file.relative_to(ROOT)
        if file.suffix == ".md" and file.is_relative_to(INDEX.parent) and file not in listed:
            yield f"{name}: the index does not list this page"
        for link, target, anchor in links(file):
            if not target.exists():
                yield f"{name}: {link}: there is no such file"
            elif anchor and target.suffix == ".md" and anchor not in anchors(target):
                yield f"{name}: {link}: there is no such heading"


def main() -> int:
    tracked = subprocess.run(["git", "ls-files", "-z"], cwd=ROOT, check=True, capture_output=True, text=True).stdout
    found = list(faults([ROOT / name for name in tracked.split("\0") if (ROOT / name).is_file()]))
    print(*found, sep="\n", end="\n" if found else "")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
