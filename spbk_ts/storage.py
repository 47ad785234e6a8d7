"""The saved form of a fitted state.

It is a zip archive of `state.json` and one .npy file for each array. The JSON names the format and its version,
and holds the state's dataclasses as tagged objects. Reading it builds only the classes listed below, unpickles
nothing and evaluates no formula.

The names of these classes and of their fields *are* the format. Whoever changes one raises VERSION and teaches
`loads` to convert the earlier layout.
"""

import dataclasses
import io
import json
import os
import shutil
import uuid
import zipfile
from datetime import timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.design.builder import Design
from spbk_ts.design.calendar import Calendar
from spbk_ts.design.scope import Scope
from spbk_ts.design.table import Table
from spbk_ts.design.terms import Formula, Term
from spbk_ts.design.timeline import Timeline
from spbk_ts.exceptions import LoadError
from spbk_ts.smoothing.basis import Basis
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.kernel_stage import KernelSmoother
from spbk_ts.smoothing.options import Options, TermOptions
from spbk_ts.smoothing.paper import KernelComponent
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.spline_stage import Evidence, SplineComponent
from spbk_ts.smoothing.volatility import Volatility
from spbk_ts.state import Fit, State

FORMAT = "spbk_ts"
VERSION = 1

_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        *(State, Fit, Formula, Term, Scope, Design, Table, Timeline, Calendar, Options, TermOptions),
        *(Estimate, SplineComponent, KernelComponent, KernelSmoother, Evidence, Basis, Curve, Volatility),
    )
}


class _Writer:
    """Turns a state into JSON. Arrays are set aside, and an object that occurs twice is written once."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._seen: dict[int, tuple[int, Any]] = {}

    def write(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.write(item) for item in value]
        if id(value) in self._seen:
            return {"type": "same", "as": self._seen[id(value)][0]}
        number = len(self._seen)
        self._seen[id(value)] = number, value  # holding the object keeps its id from being used again
        kind, parts = self._parts(value)
        return {"type": kind, "id": number, "parts": {name: self.write(part) for name, part in parts.items()}}

    def _parts(self, value: Any) -> tuple[str, dict[str, Any]]:
        if dataclasses.is_dataclass(value):
            saved = [field.name for field in dataclasses.fields(value) if field.metadata.get("saved", True)]
            return type(value).__name__, {name: getattr(value, name) for name in saved}
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return "array", {"number": len(self.arrays) - 1}
        if isinstance(value, tuple):
            return "tuple", {"items": list(value)}
        if isinstance(value, dict):
            return "dict", {"keys": list(value), "values": list(value.values())}
        if isinstance(value, slice):
            return "slice", {"start": value.start, "stop": value.stop}
        if isinstance(value, pd.Categorical):
            return "categorical", {
                "codes": value.codes,
                "levels": list(value.categories),
                "ordered": value.ordered,
            }
        if isinstance(value, pd.Index):
            return _index_parts(value)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return "dates", {"index": pd.Index(value)}
        return "text", {"text": str(value)}  # a label of some rare type


def _index_parts(index: pd.Index) -> tuple[str, dict[str, Any]]:
    name = {"name": index.name}
    if isinstance(index.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        index = pd.Index(index.tolist())
    if isinstance(index, pd.RangeIndex):
        return "range", {"start": index.start, "stop": index.stop, "step": index.step, **name}
    if isinstance(index, pd.PeriodIndex):
        return "periods", {"ordinals": index.asi8, "freq": index.freqstr, **name}
    if index.inferred_type in ("date", "datetime") and index.dtype == object:
        if index.inferred_type == "date":
            return "days", {"values": np.array(index.tolist(), dtype="datetime64[D]"), **name}
        index = pd.DatetimeIndex(pd.to_datetime(index, utc=index[0].tzinfo is not None))
    if isinstance(index, pd.DatetimeIndex):
        plain = index if index.tz is None else index.tz_convert(None)
        return "times", {"values": plain.to_numpy(), "zone": _zone(index), "freq": index.freqstr, **name}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return "index", {"values": index.to_numpy(), **name}
    return "index", {"values": index.tolist(), **name}


def _zone(index: pd.DatetimeIndex) -> str | float | None:
    """A time zone's name, or its offset in seconds if it has none."""
    if index.tz is None:
        return None
    name = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None)
    if name is None and "zoneinfo/" in str(index.tz):  # dateutil shows only the path of its file
        name = "dateutil/" + str(index.tz).split("zoneinfo/")[-1].rstrip("')")
    return name or index.dropna()[-1].utcoffset().total_seconds()


def _times(values: Array, zone: str | float | None, freq: str | None, name: Any) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(values, name=name)
    if zone is not None:
        index = index.tz_localize("UTC").tz_convert(
            zone if isinstance(zone, str) else timezone(timedelta(seconds=zone))
        )
    try:
        return pd.DatetimeIndex(index, freq=freq) if freq else index
    except ValueError:  # another version of pandas may spell or count it differently; nothing relies on it
        return index


_BUILDERS: dict[str, Any] = {
    **_CLASSES,
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "slice": lambda start, stop: slice(start, stop),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        codes, pd.Index(levels, dtype=object), ordered
    ),
    "range": pd.RangeIndex,
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name),
    "days": lambda values, name: pd.Index(values.tolist(), name=name),
    "times": _times,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "dates": lambda index: index.array,
    "text": lambda text: text,
}


def _read(node: Any, archive: zipfile.ZipFile, seen: dict[int, Any]) -> Any:
    if isinstance(node, list):
        return [_read(item, archive, seen) for item in node]
    if not isinstance(node, dict):
        return node
    if node["type"] == "same":
        return seen[node["as"]]
    parts = {name: _read(part, archive, seen) for name, part in node["parts"].items()}
    if node["type"] == "array":  # reading the member whole checks its CRC
        seen[node["id"]] = np.load(io.BytesIO(archive.read(f"{parts['number']}.npy")), allow_pickle=False)
    else:
        seen[node["id"]] = _BUILDERS[node["type"]](**parts)
    return seen[node["id"]]


def dump(state: State, file: Any) -> None:
    """Write the state to an open binary file."""
    _ = state.fit.volatility  # saved, so that a later release forecasts from the same one
    writer = _Writer()
    manifest = {"format": FORMAT, "version": VERSION, "state": writer.write(state)}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", json.dumps(manifest), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def dumps(state: State) -> bytes:
    buffer = io.BytesIO()
    dump(state, buffer)
    return buffer.getvalue()


def loads(content: bytes, source: str) -> State:
    """The state in a saved file's content. `source` names the file in messages."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read("state.json"))
            if manifest["format"] == FORMAT and manifest["version"] > VERSION:
                raise LoadError(
                    f"{source} has format version {manifest['version']}, from a newer spbk_ts; this one reads up to "
                    f"version {VERSION}. Upgrade the package."
                )
            state = _read(manifest["state"], archive, {})
            if manifest["format"] != FORMAT or not isinstance(state, State):
                raise TypeError("it holds something else")
            return state
    except (LoadError, MemoryError):
        raise
    except Exception as error:  # damage can surface in zipfile, zlib, json, NumPy or pandas
        raise LoadError(f"{source} is damaged, or is not a saved spbk_ts result ({error}).") from error


def save(state: State, path: str | os.PathLike[str]) -> None:
    """Write to a new file beside the target and then swap it in, so that a failure leaves the old one whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            dump(state, file)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
