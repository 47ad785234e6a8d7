"""The keys under which a selection is saved. docs/format.rst says what each means."""

from spbk_ts.automatic.arima import Arima, FittedArima
from spbk_ts.automatic.average import Average
from spbk_ts.automatic.formulas import FittedFormula
from spbk_ts.automatic.past import Regressor, Task
from spbk_ts.automatic.pooled import Pool
from spbk_ts.automatic.search import Choice
from spbk_ts.automatic.trials import Candidate
from spbk_ts.storage.codecs import each, named, optional, record, variants
from spbk_ts.storage.schema import ARMA, CONTENTS, ERROR, FIT, TABLE

_TUPLE = each(collect=tuple)
_ARIMA = record(
    Arima,
    logarithm="logarithm",
    difference="difference",
    ar_lags=("ar", _TUPLE),
    ma_lags=("ma", _TUPLE),
    trend="trend",
    seasons="seasons",
    outside=("outside", each(record(Regressor, column="column", level="level"), tuple)),
)
_FITTED = variants(
    arima=(
        FittedArima,
        record(FittedArima, model=("model", _ARIMA), process=("process", ARMA), coefs="coefs", bread="bread"),
    ),
    formula=(FittedFormula, record(FittedFormula, fit=("fit", FIT))),
)
_CANDIDATE = record(
    Candidate,
    formula="formula",
    family="family",
    description="description",
    criterion="criterion",
    weight="weight",
    fitted=("fitted", optional(_FITTED)),
)
_CHOICE = record(Choice, candidates=("candidates", each(_CANDIDATE)), pooled_weight="pooled_weight", note="note")
SELECTION = record(
    Average,
    task=(
        "task",
        record(Task, response="response", outside=("outside", _TUPLE), periods=("periods", optional(_TUPLE))),
    ),
    by=("by", _TUPLE),
    table=("table", TABLE),
    choices=("choices", named(_CHOICE)),
    failed=("errors", named(ERROR)),
    pool=("pool", optional(record(Pool, fit=("fit", FIT)))),
)
CONTENTS["selection"] = SELECTION
