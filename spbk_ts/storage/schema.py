"""Format version 3: the one place that ties the format's keys, on the left, to the code's attributes, on the right.

Renaming an attribute changes only the right side. docs/format.rst says what each key means.
"""

from typing import Any

import pandas as pd

from spbk_ts import exceptions
from spbk_ts.design.builder import Design
from spbk_ts.design.table import Table
from spbk_ts.families import Family
from spbk_ts.formula import kinds
from spbk_ts.formula.formula import Formula
from spbk_ts.formula.scope import Scope
from spbk_ts.formula.terms import Term
from spbk_ts.noise import laws
from spbk_ts.noise.innovations import Innovations
from spbk_ts.noise.memory import NO_MEMORY, Memory
from spbk_ts.noise.noise import Noise
from spbk_ts.noise.persistence import Persistence
from spbk_ts.noise.shape import Shape
from spbk_ts.noise.volatility import Volatility
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.blocks import LocalBasis, Strip
from spbk_ts.smoothing.component import Convergence, Debiasing, ErrorEstimate, Evidence
from spbk_ts.smoothing.covariance import HAC, Classical, Clustered, CovarianceType, DriscollKraay, TwoWayClustered
from spbk_ts.smoothing.curve import Curve, MultiplierRule
from spbk_ts.smoothing.groups.effects import CurveFunctions, GroupBasis, GroupEffects
from spbk_ts.smoothing.groups.noise_levels import NoiseLevels
from spbk_ts.smoothing.options import Options, TermOptions
from spbk_ts.smoothing.paper.component import KernelComponent
from spbk_ts.smoothing.paper.second_stage import KernelSmoother
from spbk_ts.smoothing.pipeline import Estimate
from spbk_ts.smoothing.spline.basis import Basis
from spbk_ts.smoothing.spline.breaks import Break
from spbk_ts.smoothing.spline.component import SplineComponent
from spbk_ts.smoothing.trend import Damping
from spbk_ts.state import Fit, State
from spbk_ts.storage.codecs import (
    PLAIN,
    Codec,
    Default,
    choice,
    each,
    flattened,
    named,
    optional,
    record,
    tuple_of,
    variants,
)
from spbk_ts.storage.values import COLUMN, CONSTANT, INDEX, KEY, LITERAL
from spbk_ts.timeline.calendar import Calendar
from spbk_ts.timeline.clock import Clock
from spbk_ts.timeline.panel import Panel
from spbk_ts.timeline.steps import Steps
from spbk_ts.timeline.timeline import Timeline

STEPS = Codec(
    lambda steps: {"start": steps.where.start, "stop": steps.where.stop} if steps.consecutive else steps.where,
    lambda node: Steps(slice(node["start"], node["stop"]) if isinstance(node, dict) else node),
)
CALENDAR = record(Calendar, unit="unit", step="step", anchor="anchor", opening_hours=("slots", each(collect=tuple)))
TIMELINE: Codec = record(
    Timeline,
    labels=("labels", INDEX),
    times=("times", optional(INDEX)),
    calendar=("calendar", CALENDAR),
    source_rows="order",
    steps=("steps", STEPS),
    column="column",
    column_dates=("dated", optional(Codec(lambda line: TIMELINE.write(line), lambda node: TIMELINE.read(node)))),
)
CLOCK = record(Clock, timeline=("line", TIMELINE), first_step="first_step")
KEYS = Codec(
    lambda keys: [INDEX.write(keys.get_level_values(k)) for k in range(keys.nlevels)],
    lambda levels: (
        INDEX.read(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(list(map(INDEX.read, levels)))
    ),
)
PANEL = record(
    Panel,
    timeline=("timeline", TIMELINE),
    series_keys=("keys", KEYS),
    first_steps="first_steps",
    offsets="offsets",
    steps=("steps", STEPS),
    source_rows="order",
)
TABLE = record(
    Table,
    columns=("columns", named(COLUMN)),
    timeline=("timeline", TIMELINE),
    first_step="first_step",
    clock=("clock", optional(CLOCK)),
    panel=Default("panel", optional(PANEL)),
)
DESIGN = record(Design, table=("table", TABLE), term_values=("values", named(COLUMN)), used_steps=("rows", STEPS))

KIND = choice(
    undecided=kinds.UNDECIDED,
    smooth=kinds.SMOOTH,
    cyclic=kinds.CYCLIC,
    trend=kinds.TREND,
    linear=kinds.LINEAR,
    too_few_values=kinds.TOO_FEW_VALUES,
    categorical=kinds.CATEGORICAL,
    offset=kinds.OFFSET,
    fixed_levels=kinds.FIXED_LEVELS,
    random_levels=kinds.RANDOM_LEVELS,
)
TERM = record(
    Term,
    name="name",
    code="code",
    lag="shift",
    kind=("kind", KIND),
    levels=("levels", each(collect=tuple)),
    baseline="baseline",
    written="written",
    period="period",
    alone=Default("alone"),
    season="season",
)
SCOPE = record(Scope, constants=("constants", named(CONSTANT)), libraries=("libraries", named()))
FORMULA = record(
    Formula,
    text="text",
    response=("response", TERM),
    terms=("terms", each(TERM, tuple)),
    names=("scope", SCOPE),
    family=Default("family", record(Family, name="name", link="link", alpha="alpha")),
    weights=Default("weights"),
    interactions=Default("interactions", each(each(collect=tuple), tuple)),
    spanned=("spanned", each(collect=tuple)),
    dropped=("dropped", each(collect=tuple)),
    ar_lags=Default("ar_lags", each(collect=tuple)),
    ma_lags=Default("ma_lags", each(collect=tuple)),
    groups=Default("groups"),
    second_groups=Default("second_groups"),
    by=Default("by", each(collect=tuple)),
    departures=Default("departures", each(each(collect=tuple), tuple)),
)

_ENDS = optional(each(collect=tuple))
TERM_OPTIONS = record(TermOptions, knots="knots", bandwidth="bandwidth", support=("support", _ENDS), df=Default("df"))
OPTIONS = record(
    Options,
    method="method",
    kernel="kernel",
    degree="degree",
    knot_constant="knot_constant",
    cov_type="cov_type",
    maxlags="maxlags",
    reweight="reweight",
    debias=Default("debias"),
    terms=("terms", each(TERM_OPTIONS)),
)

DAMPING = record(
    Damping,
    window="window",
    horizon="horizon",
    distances="distances",
    errors="errors",
    jumped=Default("jumped", each(collect=tuple)),
)
CURVE = record(
    Curve,
    nodes="nodes",
    values="values",
    slope_beyond="slope",
    damping=("damping", optional(DAMPING)),
    closed="closed",
    log_shift=Default("log_shift"),
    multiplier_rule=Default(
        "multiplier_rule",
        record(MultiplierRule, limits=("limits", _ENDS), slope_beyond="slope", usual="usual", span=("span", _ENDS)),
    ),
)
_ANY_COMPONENT: dict[str, Any] = {
    "curve": ("curve", CURVE),
    "bandwidth": "bandwidth",
    "knots": "knots",
    "edf": "edf",
    "efficiency": "efficiency",
}
LOCAL_BASIS = record(
    LocalBasis, strips=("strips", each(record(Strip, first="first", table="table"))), transform="transform"
)
BASIS = record(Basis, values="values", slopes="slopes", roughness="roughness", local=("local", LOCAL_BASIS))
EVIDENCE = record(
    Evidence,
    information="information",
    score="score",
    score_covariance="score_covariance",
    roughness="roughness",
    holds_mean=Default("holds_mean"),
)
SPLINE_COMPONENT = record(
    SplineComponent,
    **_ANY_COMPONENT,
    basis=("basis", BASIS),
    pilot_coefs="pilot_coefs",
    curve_coefs="curve_coefs",
    centre_coefs="centre",
    centre_covariance="covariance",
    evidence=("evidence", EVIDENCE),
    breaks=("breaks", each(tuple_of(shape=record(Break, order="order", places="places"), size=PLAIN))),
    shape_doubt="doubt",
    short_of_knots="short_of_knots",
    sampling_covariance=Default("sampling_covariance"),
)
SMOOTHER = record(
    KernelSmoother,
    points="points",
    counts="counts",
    response_sums="sums",
    residual_squares="squares",
    bandwidth="bandwidth",
    kernel="kernel",
    degree="degree",
)
KERNEL_COMPONENT = record(
    KernelComponent, **_ANY_COMPONENT, smoother=("smoother", SMOOTHER), cell_edges="edges", cell_levels="levels"
)
COMPONENT = variants(spline=(SplineComponent, SPLINE_COMPONENT), kernel=(KernelComponent, KERNEL_COMPONENT))
CONVERGENCE = record(
    Convergence,
    alpha="alpha",
    converged="converged",
    separated_rows="separated",
    culprits=("culprits", each(collect=tuple)),
)
ARMA = record(
    Arma,
    ar_lags=("ar_lags", each(collect=tuple)),
    ma_lags=("ma_lags", each(collect=tuple)),
    coefs="coefs",
    white_noise="white_noise",
)
ERRORS = record(
    ErrorEstimate,
    process=("process", ARMA),
    covariance="covariance",
    cross_covariance="cross",
    from_unit_root="from_unit_root",
)
_ANY_CLUSTERS: dict[str, Any] = {
    "clusters": "clusters",
    "curves": "curves",
    "absorbed": Default("absorbed"),
    "use_t": Default("use_t"),
}
COVARIANCE_TYPE = variants(
    hac=(
        HAC,
        record(
            HAC,
            lags="lags",
            factor="factor",
            prewhitening=("prewhitening", optional(ARMA)),
            colourings=("colourings", each(ARMA, tuple)),
        ),
    ),
    nonrobust=(Classical, record(Classical, df_resid="df_resid")),
    driscoll_kraay=(DriscollKraay, record(DriscollKraay, lags="lags", dates="dates", factor="factor")),
    two_way=(TwoWayClustered, record(TwoWayClustered, **_ANY_CLUSTERS, other_clusters="other_clusters")),
    cluster=(Clustered, record(Clustered, **_ANY_CLUSTERS)),
    hc=(CovarianceType, record(CovarianceType)),
)
GROUP_BASIS = record(
    GroupBasis,
    level="level",
    fixed="fixed",
    line_centres="line_centres",
    line_scales="line_scales",
    curves=("curves", each(record(CurveFunctions, nodes="nodes", values="values", roughness="roughness"), tuple)),
)
GROUP_EFFECTS = record(
    GroupEffects,
    basis=("basis", GROUP_BASIS),
    coefs="coefs",
    bias="bias",
    loadings="loadings",
    own_root="own_root",
    prior_root="prior_root",
    edf="edf",
)
ESTIMATE = record(
    Estimate,
    response_mean="mean",
    linear_coefs="linear_coefs",
    linear_means="linear_means",
    linear_scales="linear_scales",
    components=("components", each(COMPONENT)),
    covariance="covariance",
    covariance_type=("cov_type", COVARIANCE_TYPE),
    reweighted="weighted",
    mean_bias=Default("mean_bias"),
    convergence=Default("convergence", CONVERGENCE),
    errors=Default("errors", optional(ERRORS)),
    undersmoothed_covariance=Default("undersmoothed_covariance"),
    group_effects=Default("groups", each(GROUP_EFFECTS, tuple)),
    debiasing=Default("debiasing", optional(record(Debiasing, added="added", complete="complete"))),
)
PERSISTENCE = record(Persistence, reaction="reaction", persistence="persistence", unit="unit", start="start")
MEMORY = record(
    Memory,
    process=("process", ARMA),
    covariance="covariance",
    added_variance="variance",
    missing_counts_as_zero="counts_as_zero",
)
SHAPE = record(
    Shape,
    log_curves=("curves", each(CURVE)),
    log_errors=("errors", each()),
    log_bounds=("bounds", each(collect=tuple)),
)
_ANY_LAW: dict[str, Any] = {"usual_weight": "usual_weight", "weight_power": "weight_power"}
LAW = variants(
    counts=(laws.Counts, record(laws.Counts, **_ANY_LAW, averaged="averaged", alpha="alpha", power="power")),
    shares=(laws.Shares, record(laws.Shares, **_ANY_LAW, averaged="averaged", dispersion="dispersion")),
    gamma=(laws.Gamma, record(laws.Gamma, **_ANY_LAW, dispersion="dispersion")),
    additive=(laws.Law, record(laws.Law, **_ANY_LAW)),
)
_MEMORY_IF_ANY = Codec(
    lambda memory: {"memory": MEMORY.write(memory) if memory.order else None},
    lambda node: NO_MEMORY if node["memory"] is None else MEMORY.read(node["memory"]),
)
NOISE = flattened(
    Noise,
    law=Codec(lambda law: {"law": LAW.write(law)}, lambda node: LAW.read(node["law"]) if "law" in node else laws.Law()),
    memory=_MEMORY_IF_ANY,
    volatility=record(
        Volatility,
        level="level",
        level_error="level_error",
        shape=("shape", SHAPE),
        factor=("persistence", optional(PERSISTENCE)),
        first_residual="first_residual",
        by_series=Default(
            "by_series",
            optional(record(NoiseLevels, log_levels="logs", errors="errors", spread="spread", variation="variation")),
        ),
    ),
    innovations=record(Innovations, innovations="values", shock_sizes="shock_sizes"),
)
FIT = record(
    Fit.restored,
    formula=("formula", FORMULA),
    options=("options", OPTIONS),
    estimate=("estimate", ESTIMATE),
    data=("design", DESIGN),
    fitted="fitted",
    rows_outside_support="outside",
    noise=("noise", optional(NOISE)),  # saved, so that a later release forecasts from the same one
)


def _write_results(state: State) -> dict[str, Any]:
    applied = None if state.design is state.fit.design else {"data": DESIGN.write(state.design), "fitted": state.fitted}
    return {"fit": FIT.write(state.fit), "applied": applied}


def _read_results(node: dict[str, Any]) -> State:
    fit, applied = FIT.read(node["fit"]), node["applied"]
    if applied is None:
        return State(fit, fit.design, fit.fitted)
    return State(fit, DESIGN.read(applied["data"]), applied["fitted"])


def _read_error(node: dict[str, str]) -> Exception:
    """One of another package's classes comes back as an SPBKError that names it."""
    own = getattr(exceptions, node["type"], None)
    if isinstance(own, type) and issubclass(own, exceptions.SPBKError):
        return own(node["message"])
    return exceptions.SPBKError(f"{node['type']}: {node['message']}")


def _write_error(error: Exception) -> dict[str, str]:
    public = (cls for cls in type(error).__mro__ if getattr(exceptions, cls.__name__, None) is cls)
    return {"type": next(public, type(error)).__name__, "message": str(error)}


ERROR = Codec(_write_error, _read_error)
RESULTS = Codec(_write_results, _read_results)
# What a file can hold. Only pickles hold the last two. automatic/saving.py adds what `select_model` returns.
CONTENTS = {
    "results": RESULTS,
    "panel": tuple_of(
        by=each(LITERAL),
        series=each(tuple_of(key=KEY, results=RESULTS)),
        failed=each(tuple_of(key=KEY, error=ERROR)),
    ),
    "model": tuple_of(formula=FORMULA, data=DESIGN),
    "prediction": tuple_of(fit=FIT, data=DESIGN),
}
