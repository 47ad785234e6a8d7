"""The names in a formula that are not columns."""

import builtins
import importlib
import math
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts.exceptions import FormulaError, in_package

_LIBRARIES = ("numpy", "scipy", "pandas", "math")
DEFAULTS = {"np": np, "pd": pd}


def caller_namespace() -> Mapping[str, Any]:
    """The variables of the nearest caller outside this package, then those of the functions that called it.

    Looking further up finds a function that a comprehension or a helper does not itself hold.
    """
    frame: FrameType | None = sys._getframe()
    while frame is not None and in_package(frame):
        frame = frame.f_back
    if frame is None:
        return {}
    module, scopes = frame.f_globals, []
    while frame is not None and frame.f_globals is module:
        scopes.append(frame.f_locals)
        frame = frame.f_back
    return ChainMap(*scopes, module)


def _library_path(value: Any) -> str | None:
    """ "module" or "module:name" for a module or function of the libraries that every installation has."""
    if isinstance(value, ModuleType):
        return value.__name__ if value.__name__.split(".")[0] in _LIBRARIES else None
    name = getattr(value, "__name__", None)
    modules = [m for m in (np, math) if isinstance(name, str) and vars(m).get(name) is value]
    return f"{modules[0].__name__}:{name}" if modules else None


def _is_literal(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_literal, value))
    return type(value) in (bool, int, float, str)


@dataclass(frozen=True)
class Scope:
    """What a formula took from its caller. Constants and library names are saved; `objects` never are."""

    constants: dict[str, Any] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)

    def remember(self, name: str, value: Any) -> None:
        value = value.item() if isinstance(value, np.generic) else value
        if _is_literal(value):
            self.constants[name] = list(value) if isinstance(value, list) else value
        elif path := _library_path(value):
            self.libraries[name] = path
        else:
            self.objects[name] = value

    def lookup(self, name: str) -> Any:
        """The object behind a name. One that was not saved is sought among the present caller's variables."""
        if name in self.constants:
            return self.constants[name]
        if name in self.libraries and self.libraries[name].split(":")[0].split(".")[0] in _LIBRARIES:
            module, _, attribute = self.libraries[name].partition(":")
            found = importlib.import_module(module)
            return getattr(found, attribute) if attribute else found
        if name in self.objects:
            return self.objects[name]
        namespace = ChainMap(dict(caller_namespace()), vars(builtins))
        if name not in namespace:
            raise FormulaError(
                f"The formula uses {name!r}, which is not stored with a saved result. Define it, or pass it as "
                f"SPBKResults.load(path, namespace={{{name!r}: ...}})."
            )
        return namespace[name]
