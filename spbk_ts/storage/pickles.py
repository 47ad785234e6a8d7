"""What pickles of models and predictions hold: the saved format, so that they do not name internal classes."""

import pickle
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from spbk_ts.design.builder import Design
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.scope import Scope, picklable
from spbk_ts.state import Fit
from spbk_ts.storage import files, version1, version2
from spbk_ts.storage.schema import CONTENTS


def pack(scope: Scope) -> dict[str, bytes]:
    """Those of the user's objects that pickle can keep: importable functions and modules, and most instances."""
    packed = {}
    for name, value in picklable(scope.objects).items():
        with suppress(Exception):  # a lambda, say. It is looked up by name, as after loading
            packed[name] = pickle.dumps(value)
    return packed


def unpack(scope: Scope, packed: Mapping[str, bytes]) -> None:
    for name, content in packed.items():
        with suppress(Exception):  # its module has gone, but the results must still open
            scope.supply({name: pickle.loads(content)})


def model_fields(formula: Formula, design: Design) -> dict[str, Any]:
    return {"saved": files.dumps((formula, design), "model"), "objects": picklable(formula.scope.objects)}


def model_from(fields: dict[str, Any]) -> tuple[Formula, Design]:
    if "saved" in fields:
        (formula, design), objects = files.loads(fields["saved"], "The pickle", "model"), fields["objects"]
    else:
        document, objects = version1.pickled_model(fields)
        formula, design = CONTENTS["model"].read(version2.upgraded(document))
    formula.scope.supply(objects)
    return formula, design


def prediction_fields(fit: Fit, design: Design, index: pd.Index | None) -> dict[str, Any]:
    return {"saved": files.dumps((fit, design), "prediction"), "index": index}


def prediction_from(fields: dict[str, Any]) -> tuple[Fit, Design, pd.Index | None]:
    if "saved" in fields:
        (fit, design), index = files.loads(fields["saved"], "The pickle", "prediction"), fields["index"]
    else:
        document, index = version1.pickled_prediction(fields)
        fit, design = CONTENTS["prediction"].read(version2.upgraded(document))
    return fit, design, index
