"""Reading format version 1, by turning it into a document of version 2.

Version 1 was the classes and fields of release 0.1.0. Its files hold them as tagged JSON objects. Its pickles of
models and predictions name the classes themselves, so each must still be found where it then was.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

import pandas as pd

from spbk_ts._typing import Array
from spbk_ts.smoothing.blocks import LocalBasis
from spbk_ts.storage.codecs import named, optional
from spbk_ts.storage.schema import LOCAL_BASIS
from spbk_ts.storage.values import COLUMN, INDEX, INDEX_BUILDERS, LITERAL, categorical

_PICKLED = {
    "design.builder": "Design Predictors",
    "design.calendar": "Calendar",
    "design.checks": "Sample",
    "design.scope": "Scope",
    "design.table": "Table",
    "design.terms": "Formula Term",
    "design.timeline": "Timeline",
    "inference.prediction": "Rows",
    "smoothing.basis": "Basis",
    "smoothing.curve": "Curve",
    "smoothing.kernel_stage": "KernelSmoother",
    "smoothing.linear": "Moments",
    "smoothing.options": "Options TermOptions",
    "smoothing.paper": "KernelComponent",
    "smoothing.pipeline": "Estimate",
    "smoothing.spline_stage": "Evidence SplineComponent",
    "smoothing.volatility": "Volatility",
    "state": "Fit",
}
_RECORDS = {"State", *" ".join(_PICKLED.values()).split()}
_BUILDERS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_RECORDS, SimpleNamespace),
    **INDEX_BUILDERS,
    "index": INDEX_BUILDERS["labels"],
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "slice": lambda start, stop: slice(start, stop),
    "categorical": categorical,
    "dates": lambda index: index.array,
    "text": lambda text: text,
}


def provide_pickled_classes() -> None:
    """Put an empty class in the place of each that has gone. pickle only needs something to hang the fields on."""
    for path, names in _PICKLED.items():
        try:
            module = importlib.import_module(f"spbk_ts.{path}")
        except ModuleNotFoundError:
            module = sys.modules[f"spbk_ts.{path}"] = ModuleType(f"spbk_ts.{path}")
        for name in names.split():
            if not hasattr(module, name):
                setattr(module, name, type(name, (), {"__module__": module.__name__}))


def _objects(node: Any, array: Callable[[str], Array], seen: dict[int, Any]) -> Any:
    """The tagged JSON as objects that only hold their fields, like those of a pickle."""
    if isinstance(node, list):
        return [_objects(item, array, seen) for item in node]
    if not isinstance(node, dict):
        return node
    if node["type"] == "same":
        return seen[node["as"]]
    parts = {name: _objects(part, array, seen) for name, part in node["parts"].items()}
    seen[node["id"]] = array(f"{parts['number']}.npy") if node["type"] == "array" else _BUILDERS[node["type"]](**parts)
    return seen[node["id"]]


def _fields(old: Any, same: str, **renamed: str) -> dict[str, Any]:
    """The fields that keep their names, and those that get new ones."""
    return {key: vars(old)[name] for key, name in ({name: name for name in same.split()} | renamed).items()}


def _steps(steps: slice | Array) -> Any:
    return {"start": steps.start, "stop": steps.stop} if isinstance(steps, slice) else steps


def _design(old: Any) -> dict[str, Any]:
    line = old.table.timeline
    timeline = {
        "labels": INDEX.write(line.labels),
        "times": optional(INDEX).write(line.times),
        "calendar": _fields(line.calendar, "unit step anchor") | {"opening_hours": []},
        "column": None,
        "column_dates": None,
        "source_rows": line.order,
        "steps": _steps(slice(0, len(line.labels)) if line.positions is None else line.positions),
    }
    table = {"columns": named(COLUMN).write(old.table.columns), "timeline": timeline, "first_step": 0}
    return {"table": table, "term_values": named(COLUMN).write(old.values), "used_steps": _steps(old.rows)}


def _term(old: Any) -> dict[str, Any]:
    kind = {"open": "undecided", "few": "too_few_values"}.get(old.kind, old.kind)
    return _fields(old, "name code levels baseline", lag="shift") | {"kind": kind, "written": None, "period": None}


def _formula(old: Any) -> dict[str, Any]:
    names = {"constants": named(LITERAL).write(old.scope.constants), "libraries": named().write(old.scope.libraries)}
    return {"text": old.text, "response": _term(old.response), "terms": list(map(_term, old.terms)), "names": names}


def _curve(old: Any) -> dict[str, Any]:
    return _fields(old, "nodes values", slope_beyond="slope") | {"damping": None, "closed": False}


def _component(old: Any) -> dict[str, Any]:
    shared = _fields(old, "bandwidth knots efficiency", edf="freedom") | {"curve": _curve(old.curve)}
    if hasattr(old, "smoother"):
        sums = {"response_sums": "sums", "residual_squares": "squares"}
        smoother = _fields(old.smoother, "points counts bandwidth kernel degree", **sums)
        return {"type": "kernel", **shared, "smoother": smoother, "cell_edges": old.edges, "cell_levels": old.levels}
    return {
        "type": "spline",
        **shared,
        **_fields(old, "pilot_coefs curve_coefs", centre_coefs="centre", centre_covariance="covariance"),
        "breaks": [],
        "shape_doubt": None,
        "short_of_knots": False,
        "basis": _fields(old.basis, "values slopes roughness")
        | {"local": LOCAL_BASIS.write(LocalBasis.of(old.basis.values))},
        "evidence": _fields(old.evidence, "information score score_covariance") | _fields(old.basis, "roughness"),
    }


def _noise(old: Any) -> dict[str, Any]:
    shape = {"log_curves": list(map(_curve, old.curves)), "log_errors": [], "log_bounds": old.bounds}
    return _fields(old, "level innovations") | {
        "shape": shape,
        "shock_sizes": old.level * abs(old.innovations),
        **dict.fromkeys(("level_error", "first_residual"), 0.0),
        **dict.fromkeys(("factor", "autoregression")),
    }


def _fit(old: Any) -> dict[str, Any]:
    options = _fields(old.options, "method kernel degree knot_constant cov_type maxlags") | {"reweight": True}
    options["terms"] = [_fields(term, "knots bandwidth support") for term in old.options.terms]
    renamed = {"response_mean": "mean", "hac_lags": "lags", "reweighted": "weighted"}
    estimate = _fields(old.estimate, "linear_coefs linear_means linear_scales covariance", **renamed)
    return {
        "formula": _formula(old.formula),
        "options": options,
        "estimate": estimate | {"components": list(map(_component, old.estimate.components))},
        "data": _design(old.design),
        "noise": None if old.known_volatility is None else _noise(old.known_volatility),
        **_fields(old, "fitted", rows_outside_support="outside"),
    }


def results(manifest: dict[str, Any], array: Callable[[str], Array]) -> dict[str, Any]:
    """The document of a saved file. `array` reads a member of its archive."""
    old = _objects(manifest["state"], array, {})
    applied = None if old.design is old.fit.design else {"data": _design(old.design), "fitted": old.fitted}
    return {"fit": _fit(old.fit), "applied": applied}


def pickled_model(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The document of a pickled model, and the user's functions that came with it."""
    old = fields["_sample"]
    return {"formula": _formula(old.formula), "data": _design(old.design)}, old.formula.scope.objects


def pickled_prediction(fields: dict[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """The document of a pickled prediction, and the index of the rows that it was asked for."""
    rows = fields["_rows"]
    return {"fit": _fit(fields["_fit"]), "data": _design(rows.design)}, rows.index
