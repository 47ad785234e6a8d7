"""The names in a formula that are not columns."""

import builtins
import contextlib
import copy
import datetime
import importlib
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.special

from spbk_ts.exceptions import FormulaError, in_package

_LIBRARIES = ("numpy", "scipy", "pandas", "math")
_SCALARS = (bool, int, float, str, type(None), range, pd.Period)
DEFAULTS = {"np": np, "pd": pd}


def caller_namespace() -> Mapping[str, Any]:
    """The variables of the nearest caller outside this package, in the order in which Python would look.

    The variables of the functions that called it come last: they find what a helper does not itself hold.
    """
    frame: FrameType | None = sys._getframe()
    while frame is not None and (in_package(frame) or frame.f_globals is vars(contextlib)):
        frame = frame.f_back
    if frame is None:
        return {}
    module, code, enclosing, outer = frame.f_globals, frame.f_code, [frame.f_locals], []
    frame = frame.f_back
    while frame is not None and frame.f_globals is module:
        if any(constant is code for constant in frame.f_code.co_consts):
            enclosing.append(frame.f_locals)
            code = frame.f_code
        else:
            outer.append(frame.f_locals)
        frame = frame.f_back
    found = dict[str, Any]()
    for names in reversed([*enclosing, module, DEFAULTS, vars(builtins), *outer]):
        found.update(names)
    return found


def _library_path(value: Any) -> str | None:
    """ "module" or "module:name" for a module or function of the libraries that every installation has."""
    if isinstance(value, ModuleType):
        return value.__name__ if value.__name__.split(".")[0] in _LIBRARIES else None
    name = getattr(value, "__name__", None)
    modules = [m for m in (np, math, scipy.special) if isinstance(name, str) and vars(m).get(name) is value]
    return f"{modules[0].__name__}:{name}" if modules else None


def is_constant(value: Any) -> bool:
    """Whether a value is plain data, which can be copied and saved."""
    if isinstance(value, pd.Series):
        return is_constant(value.tolist()) and is_constant(value.index.tolist())
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return value.dtype.kind in "biufUMm" or is_constant(value.tolist())
    if type(value) in (list, tuple, set, frozenset, dict):
        return all(map(is_constant, value.items() if isinstance(value, dict) else value))
    return type(value) in _SCALARS or isinstance(value, datetime.date | datetime.timedelta)


class _Module:
    """Stands for a module in a pickle."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


def picklable(objects: Mapping[str, Any]) -> dict[str, Any]:
    """The objects, with modules in a form that pickle takes and gives back as modules."""
    return {name: _Module(value) if isinstance(value, ModuleType) else value for name, value in objects.items()}


@dataclass(frozen=True)
class Scope:
    """What a formula took from its caller. Constants and library names are saved; `objects` only in pickles.

    `readings` remembers what each piece of code was found to read.
    """

    constants: dict[str, Any] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)
    readings: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scope, (self.constants, self.libraries, picklable(self.objects))

    def copy(self) -> "Scope":
        return Scope(dict(self.constants), dict(self.libraries), dict(self.objects))

    def remember(self, name: str, value: Any) -> None:
        if is_constant(value):
            number = isinstance(value, np.generic) and value.dtype.kind not in "Mm"
            self.constants[name] = value.item() if number else copy.deepcopy(value)
        elif path := _library_path(value):
            self.libraries[name] = path
        else:
            self.objects[name] = value

    def supply(self, objects: Mapping[str, Any]) -> None:
        """Take objects that were not saved."""
        self.objects.update(objects)
        self.readings.clear()

    def stored(self, name: str, default: Any, load: Callable[[str], Any] = sys.modules.get) -> Any:
        """The object behind a name, if this scope holds it. By default nothing is imported: that would run code."""
        if name in self.constants:
            return self.constants[name]
        if name in self.libraries and self.libraries[name].split(":")[0].split(".")[0] in _LIBRARIES:
            module, _, attribute = self.libraries[name].partition(":")
            found = load(module)
            return default if found is None else getattr(found, attribute, default) if attribute else found
        return self.objects.get(name, default)

    def is_saved(self, name: str) -> bool:
        return name in self.constants or name in self.libraries

    def lookup(self, name: str) -> Any:
        """The object behind a name. One that was not saved is sought among the present caller's variables."""
        if (found := self.stored(name, self, importlib.import_module)) is not self:
            return found
        namespace = {**vars(builtins), **caller_namespace()}
        if name not in namespace:
            raise FormulaError(
                f"The formula uses {name!r}, which is not stored with a saved result. Define it, or pass it as "
                f"SPBKResults.load(path, namespace={{{name!r}: ...}})."
            )
        return namespace[name]
