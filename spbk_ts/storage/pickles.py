"""What pickles of models and predictions hold: the saved format, so that they do not name internal classes."""

from typing import Any

import pandas as pd

from spbk_ts.design.builder import Design
from spbk_ts.design.checks import Sample, check_sample
from spbk_ts.state import Fit
from spbk_ts.storage import files, version1
from spbk_ts.storage.schema import CONTENTS


def model_fields(sample: Sample) -> dict[str, Any]:
    return {"saved": files.dumps((sample.formula, sample.design), "model"), "objects": sample.formula.scope.objects}


def model_from(fields: dict[str, Any]) -> Sample:
    if "saved" in fields:
        (formula, design), objects = files.loads(fields["saved"], "The pickle", "model"), fields["objects"]
    else:
        document, objects = version1.pickled_model(fields)
        formula, design = CONTENTS["model"].read(document)
    formula.scope.objects.update(objects)
    return check_sample(formula, design)


def prediction_fields(fit: Fit, design: Design, index: pd.Index | None) -> dict[str, Any]:
    return {"saved": files.dumps((fit, design), "prediction"), "index": index}


def prediction_from(fields: dict[str, Any]) -> tuple[Fit, Design, pd.Index | None]:
    if "saved" in fields:
        (fit, design), index = files.loads(fields["saved"], "The pickle", "prediction"), fields["index"]
    else:
        document, index = version1.pickled_prediction(fields)
        fit, design = CONTENTS["prediction"].read(document)
    return fit, design, index
