"""Recipe files: the packaged ones, and a bounded reader for anyone's. It does not import torch."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from ..data.text import read_lines
from ..errors import UserError, suggest

FOLDER = Path(__file__).parent
MAX_BYTES = 256 << 10
MAX_DEPTH = 16
MAX_VALUES = 50_000  # after anchors are expanded


def packaged() -> dict[str, Path]:
    """The default comes first."""
    return {path.stem: path for path in sorted(FOLDER.glob("*.yaml"), key=lambda path: (path.stem != "fast", path))}


def packaged_name(name: str | os.PathLike[str]) -> str | None:
    key = str(name).lower().replace("_", "-")
    return key if key in packaged() else None


def find_recipe(name: str | os.PathLike[str]) -> Path:
    path = Path(name).expanduser()
    known = packaged()
    if key := packaged_name(name):
        return known[key]
    if not path.is_file():
        raise UserError(f"The recipe {str(name)!r} is neither packaged nor a file. {suggest(str(name).lower(), known)}")
    return path


class _Loader(yaml.SafeLoader):
    depth = 0

    def compose_node(self, parent: yaml.Node | None, index: yaml.Node | int | None) -> yaml.Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise yaml.YAMLError(f"nested deeper than the limit of {MAX_DEPTH}")
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def get_single_node(self) -> yaml.Node | None:
        # Checked before anything is built: a few anchors can stand for billions of values.
        root = super().get_single_node()
        pending = [root]
        seen = 0
        while pending:
            node = pending.pop()
            seen = seen + 1
            if seen + len(pending) > MAX_VALUES:
                raise yaml.YAMLError(f"more values than the limit of {MAX_VALUES:,}")
            if isinstance(node, yaml.MappingNode):
                _refuse_repeated_keys(node)
                pending += [part for pair in node.value for part in pair]
            elif isinstance(node, yaml.SequenceNode):
                pending += node.value
        return root


def _refuse_repeated_keys(node: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in node.value:
        if isinstance(key, yaml.ScalarNode):
            if (name := key.value.lower().replace("-", "_")) in seen:
                raise yaml.YAMLError(f"{key.value!r} is given twice (line {key.start_mark.line + 1})")
            seen.add(name)


def _read_text(path: Path) -> str:
    """Without what editors and web pages leave behind, and YAML refuses."""
    return "\n".join(line.replace("\xa0", " ").rstrip().expandtabs(2) for _, line in read_lines(path))


def read_recipe(source: str | os.PathLike[str] | Mapping[str, object]) -> tuple[Any, str]:
    """The plain values of a packaged recipe, a file or a mapping, and a name for messages."""
    if isinstance(source, Mapping):
        return source, "The recipe"
    path = find_recipe(source)
    if path.stat().st_size > MAX_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_BYTES >> 10} kB for a recipe.")
    try:
        return yaml.load(_read_text(path), _Loader), f"The recipe {source}"
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        tabs = [number for number, text in read_lines(path) if text.lstrip(" ").startswith("\t")]
        hint = f" Line {tabs[0]} is indented with a tab: use spaces." if tabs else ""
        raise UserError(f"{path}{line}: not valid YAML: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{path}: {' '.join(str(error).split())}.") from None
