"""An objective or a pruner as a recipe names it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypeVar

from ...distillation.objective import Objective
from ...errors import UserError, suggest
from ...modeling.configuration_compact import CompactConfig
from ...options import find_subclasses, parse, require
from ...pruning.pruner import Pruner

Method = dict[str, Any]  # its name, and all its options
Base = TypeVar("Base", Objective, Pruner)


def method_class(base: type[Base], name: object) -> type[Base]:
    """The `Objective` or `Pruner` subclass of this name."""
    known = find_subclasses(base, base.__module__.rpartition(".")[0])
    if not isinstance(name, str) or name not in known:
        raise UserError(f"unknown {base.__name__.lower()} {name!r}. {suggest(str(name), known)}")
    return known[name]


def resolve_method(base: type[Base], written: object) -> Method:
    """Turn `name`, or `{name: ..., option: ...}`, into the name with every option filled in."""
    options = dict(written) if isinstance(written, Mapping) else {"name": written}
    require("name" in options, f"the {base.__name__.lower()} needs a name.")
    name = options.pop("name")
    parsed = parse(method_class(base, name).Options, options, f"{base.__name__.lower()} {name}")
    return {"name": name, **asdict(parsed)}


def build_method(base: type[Base], resolved: Method, *arguments: CompactConfig) -> Base:
    options = {key: value for key, value in resolved.items() if key != "name"}
    return method_class(base, resolved["name"])(*arguments, **options)
