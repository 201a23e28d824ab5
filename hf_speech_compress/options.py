"""Typed options: YAML values checked against a dataclass, and counts that scale with the teacher."""

from __future__ import annotations

import dataclasses
import math
import pkgutil
import re
import reprlib
import types
from collections.abc import Mapping
from importlib import import_module
from typing import Any, Literal, NewType, TypeVar, Union, get_args, get_origin, get_type_hints

from .errors import UserError, suggest

Share = NewType("Share", str)  # "2/3": a part of the teacher's depth or width
Count = int | Share
T = TypeVar("T")


def resolve(count: int | str, whole: int) -> int:
    """A number as it stands, or a share such as "1/3" of `whole`, rounded half up."""
    if isinstance(count, int):
        return count
    above, below = (int(part) for part in count.split("/"))
    return (2 * whole * above + below) // (2 * below)


def require(holds: bool, message: str) -> None:
    if not holds:
        raise UserError(message)


def parse(cls: type[T], values: object, where: str) -> T:
    """Build the dataclass `cls` from plain values. Numbers must be finite and not negative."""
    if not isinstance(values, Mapping):
        raise UserError(f"{where}: expected `name: value` lines, found {reprlib.repr(values)}.")
    fields = {field.name: field for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
    hints = get_type_hints(cls)
    arguments = {}
    for written, value in values.items():
        name = str(written).strip().lower().replace("-", "_")
        require(name in fields, f"{where}: unknown option {written!r}. {suggest(name, fields)}")
        arguments[name] = _convert(hints[name], value, f"{where}, {name}")
    for name, field in fields.items():
        optional = field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING
        require(optional or name in arguments, f"{where}: {name} is required.")
    try:
        return cls(**arguments)
    except UserError as error:
        raise UserError(f"{where}: {error}") from None


def _convert(hint: Any, value: object, where: str) -> object:
    origin = get_origin(hint)
    parts = get_args(hint)
    if origin in (Union, types.UnionType):
        if value is None and type(None) in parts:
            return None
        nested = [part for part in parts if get_origin(part) is list or dataclasses.is_dataclass(part)]
        if nested and isinstance(value, (list, tuple, Mapping)):
            return _convert(nested[0], value, where)
        for part in parts:
            try:
                return _convert(part, value, where)
            except UserError:
                continue
    elif isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return parse(hint, value, where)
    elif origin is list and isinstance(value, (list, tuple)):
        return [_convert(parts[0], item, where) for item in value]
    elif hint is Any or (origin is Literal and isinstance(value, str) and value in parts):
        return value
    elif hint in (int, float) and isinstance(value, (int, float, str)) and not isinstance(value, bool):
        try:
            number = float(value)  # YAML reads 2e-4 as text
        except (ValueError, OverflowError):
            number = math.nan
        if 0 <= number < math.inf and (hint is float or number.is_integer()):
            return hint(number)
    elif (hint is Share and isinstance(value, str) and re.fullmatch(r"\d{1,6} ?/ ?[1-9]\d{0,5}", value)) or (
        hint in (bool, str) and isinstance(value, hint)
    ):
        return value
    raise UserError(f"{where}: expected {_describe(hint)}, found {reprlib.repr(value)}.")


def _describe(hint: object) -> str:
    origin = get_origin(hint)
    parts = get_args(hint)
    if origin in (Union, types.UnionType):
        return " or ".join(_describe(part) for part in parts)
    if origin is Literal:
        return " or ".join(parts)
    if origin is list:
        return f"a list of {_describe(parts[0])}"
    words: dict[object, str] = {
        int: "a whole number from 0 up",
        float: "a number from 0 up",
        bool: "true or false",
        str: "text",
        Share: "a share such as 1/3",
        type(None): "null",
    }
    return words.get(hint, "`name: value` lines")


def find_subclasses(base: type[T], package: str) -> dict[str, type[T]]:
    """Subclasses of `base` by their own `name`. Every file of `package` is imported, so a new one needs no entry."""
    for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
        import_module(module.name)
    found = {}
    pending = list(base.__subclasses__())
    while pending:
        cls = pending.pop()
        pending += cls.__subclasses__()
        if "name" in vars(cls):
            found[vars(cls)["name"]] = cls
    return found
