"""Reading format version 2, that of release 0.2.0, by turning its documents into those of version 3."""

import ast
from typing import Any

from spbk_ts.formula.syntax import called, parse

# Monthly dummies are named alike on daily and on monthly data. Either measure stands for the year.
_MEASURE_OF_NAMES = {"quarter": "month", "week": "day of year", "weekday": "day of week", "clock": "hour"}


def _season(code: str) -> str | None:
    """Version 2 kept a season's measure only as an argument in the term's code."""
    node = parse(code)
    if not isinstance(node, ast.Call) or called(node) not in ("_place", "_place_name"):
        return None
    way = ast.literal_eval(node.args[1])
    return _MEASURE_OF_NAMES.get(way, way)


def _memory(old: dict[str, Any] | None) -> dict[str, Any] | None:
    if old is None:
        return None
    process = {"ar_lags": old["lags"].tolist(), "ma_lags": [], "coefs": old["coefs"], "white_noise": False}
    return {
        "process": process,
        "covariance": old["covariance"],
        "added_variance": old["added_variance"],
        "missing_counts_as_zero": True,
    }


def _covariance_type(lags: int) -> dict[str, Any]:
    return (
        {"type": "hac", "lags": lags, "factor": 1.0, "prewhitening": None, "colourings": []} if lags else {"type": "hc"}
    )


def upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """The document of results, of a model or of a prediction, changed in place."""
    fit = document.get("fit", document)
    formula = fit["formula"] | {"spanned": [], "dropped": []}
    fit["formula"] = formula
    for holder in (fit, document, document.get("applied") or {}):
        if "data" in holder:
            holder["data"]["table"]["clock"] = None
    for term in (formula["response"], *formula["terms"]):
        term["season"] = _season(term["code"])
    if "estimate" in fit:
        fit["estimate"]["covariance_type"] = _covariance_type(fit["estimate"].pop("hac_lags"))
    if fit.get("noise") is not None:
        fit["noise"]["memory"] = _memory(fit["noise"].pop("autoregression"))
    return document
