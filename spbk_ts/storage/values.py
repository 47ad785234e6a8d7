"""The saved form of the user's own values: labels, indexes and columns."""

from collections.abc import Callable
from datetime import date, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.storage.codecs import Codec, variants


def _write_literal(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, tuple):
        return {"tuple": [_write_literal(item) for item in value]}
    if isinstance(value, list):
        return [_write_literal(item) for item in value]
    return value if isinstance(value, bool | int | float | str | np.ndarray | None) else str(value)


def _read_literal(node: Any) -> Any:
    if isinstance(node, dict):
        return tuple(map(_read_literal, node["tuple"]))
    return list(map(_read_literal, node)) if isinstance(node, list) else node


LITERAL = Codec(_write_literal, _read_literal)  # a label of some rare type becomes its text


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


def _index_parts(index: pd.Index) -> dict[str, Any]:
    if isinstance(index.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        index = pd.Index(index.tolist())
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "periods", "ordinals": index.asi8, "freq": index.freqstr}
    if index.inferred_type in ("date", "datetime") and index.dtype == object:
        if index.inferred_type == "date":
            return {"type": "days", "values": np.array(index.tolist(), dtype="datetime64[D]")}
        index = pd.DatetimeIndex(pd.to_datetime(index, utc=index[0].tzinfo is not None))
    if isinstance(index, pd.DatetimeIndex):
        plain = index if index.tz is None else index.tz_convert(None)
        return {"type": "times", "values": plain.to_numpy(), "zone": _zone(index), "freq": index.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return {"type": "labels", "values": index.to_numpy()}
    return {"type": "labels", "values": index.tolist()}


INDEX_BUILDERS: dict[str, Callable[..., pd.Index]] = {
    "range": pd.RangeIndex,
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name),
    "days": lambda values, name: pd.Index(values.tolist(), name=name),
    "times": _times,
    "labels": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
}
INDEX = Codec(
    lambda index: {key: LITERAL.write(part) for key, part in {**_index_parts(index), "name": index.name}.items()},
    lambda node: INDEX_BUILDERS[node["type"]](**{k: LITERAL.read(part) for k, part in node.items() if k != "type"}),
)


def _write_constant(value: Any) -> Any:
    """A constant of a formula. Anything but a number, text, a list or None is an object with one key, its type."""
    if type(value) in _COLLECTIONS.values():
        items = [_write_constant(item) for item in (value.items() if isinstance(value, dict) else value)]
        return {type(value).__name__: items}
    if isinstance(value, list):
        return [_write_constant(item) for item in value]
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, pd.Series):
        return {"series": [INDEX.write(value.index), INDEX.write(pd.Index(value))]}
    if isinstance(value, pd.Index):
        return {"index": INDEX.write(value)}
    if isinstance(value, np.ndarray):
        return {"objects": _write_constant(value.tolist())} if value.dtype == object else np.array(value, order="C")
    if isinstance(value, date | timedelta | pd.Period | np.datetime64 | np.timedelta64):
        return {"time": INDEX.write(pd.Index([value]))}
    return value.item() if isinstance(value, np.generic) else value


def _read_constant(node: Any) -> Any:
    if not isinstance(node, dict):
        return list(map(_read_constant, node)) if isinstance(node, list) else node
    ((kind, part),) = node.items()
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](map(_read_constant, part))
    readers: dict[str, Callable[[], Any]] = {
        "range": lambda: range(*part),
        "series": lambda: pd.Series(INDEX.read(part[1]).array, INDEX.read(part[0])),
        "index": lambda: INDEX.read(part),
        "objects": lambda: np.array(_read_constant(part), dtype=object),
        "time": lambda: INDEX.read(part)[0],
    }
    return readers[kind]()


_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (tuple, set, frozenset, dict)}
CONSTANT = Codec(_write_constant, _read_constant)


def _write_key(key: Any) -> Any:
    """The label of a series in a panel. One of some rare type becomes its text."""
    if isinstance(key, tuple):
        return {"tuple": list(map(_write_key, key))}
    return _write_constant(key) if isinstance(key, date | timedelta | pd.Period) else _write_literal(key)


KEY = Codec(_write_key, _read_constant)


def categorical(codes: Array, levels: list[Any], ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), ordered)


COLUMN = variants(
    numbers=(np.ndarray, Codec(lambda column: {"values": column}, lambda node: node["values"])),
    categories=(
        pd.Categorical,
        Codec(
            lambda c: {"codes": c.codes, "levels": LITERAL.write(list(c.categories)), "ordered": bool(c.ordered)},
            lambda node: categorical(node["codes"], node["levels"], node["ordered"]),
        ),
    ),
    dates=(object, Codec(lambda c: {"index": INDEX.write(pd.Index(c))}, lambda node: INDEX.read(node["index"]).array)),
)
