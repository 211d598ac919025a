#!/usr/bin/env python3
"""Fails if modules of a crate import each other, directly or in a circle. The arguments are the crates' folders."""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

USE = re.compile(r"\buse\s+([^;]+);")
PATH = re.compile(r"\b(?:crate|super|self)(?:::\w+)+")
NOT_CODE = re.compile(r'"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'|//[^\n]*', re.DOTALL)


def paths_of(tree: str) -> Iterator[Module]:
    """The paths of a `use` tree, such as `a::{b, c::d}`."""
    prefixes: list[Module] = [()]
    path: Module = ()
    for token in re.findall(r"[{},]|\w+|\*", re.sub(r"\bas\s+\w+", "", tree)) + [","]:
        if token == "{":
            prefixes.append(prefixes[-1] + path)
        elif token in ",}":
            if path:
                yield prefixes[-1] + path
            if token == "}":
                prefixes.pop()
        else:
            path += (token,)
            continue
        path = ()


class Crate:
    def __init__(self, source: Path) -> None:
        self.code: dict[Module, str] = {}
        for file in sorted(source.rglob("*.rs")):
            module = tuple(part for part in file.relative_to(source).with_suffix("").parts if part != "mod")
            if not {"tests", "rig", "deprecated"} & set(module):
                code = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", file.read_text())[0]
                self.code[() if module in (("lib",), ("main",)) else module] = NOT_CODE.sub("", code)

    def used_by(self, module: Module) -> Iterator[Module]:
        """Every path that a module names, but for what it only exports again."""
        code = self.code[module]
        for tree in USE.findall(code):
            rest = USE.sub("", code)
            yield from (it for it in paths_of(tree) if it[-1] in ("*", "self") or re.search(rf"\b{it[-1]}\b", rest))
        code = USE.sub("", code)
        yield from (tuple(path.split("::")) for path in PATH.findall(code))
        yield from (tuple(path.split("::")) for path in re.findall(r"(?<![\w:])[a-z_]+(?:::\w+)+", code))

    def definer(self, module: Module, path: Module) -> Module | None:
        """The module of this crate that defines what a path names, or `None` if another crate does."""
        if path[0] not in ("crate", "super", "self") and (*module, path[0]) not in self.code:
            return None
        for name in path:
            if name == "crate":
                module = ()
            elif name == "super":
                module = module[:-1]
            elif (*module, name) in self.code:
                module = (*module, name)
            elif name != "self":
                imported = (it for tree in USE.findall(self.code.get(module, "")) for it in paths_of(tree))
                origin = next((it for it in imported if it[-1] == name), None)
                return self.definer(module, origin) if origin else module
        return module

    def imports(self) -> set[tuple[Module, Module]]:
        found = ((module, self.definer(module, path)) for module in self.code for path in self.used_by(module))
        return {(user, used) for user, used in found if used is not None and used != user}


def circles(imports: set[tuple[Module, Module]]) -> Iterator[list[Module]]:
    """Among the members of each folder. A folder is one member, and so is the parent's own file."""
    graph: dict[Module, set[Module]] = {}
    for user, used in sorted(imports):
        depth = next(at for at in range(len(user) + 1) if user[at : at + 1] != used[at : at + 1])
        graph.setdefault(member(user, depth), set()).add(member(used, depth))
    while True:
        try:
            TopologicalSorter(graph).prepare()
            return
        except CycleError as error:
            circle = error.args[1][::-1]
            yield circle
            graph[circle[0]].discard(circle[1])


def member(module: Module, depth: int) -> Module:
    return module[: depth + 1] if len(module) > depth else (*module, "self")


def main() -> int:
    count = 0
    for root in sys.argv[1:]:
        for circle in circles(Crate(Path(root) / "src").imports()):
            print(f"{root}: " + " -> ".join("::".join(module) for module in circle))
            count += 1
    return 1 if count else 0


if __name__ == "__main__":
    sys.exit(main())
