"""What must be said about a fit as soon as it is made."""

from spbk_ts.exceptions import ConvergenceWarning, NarrowIntervalWarning, SPBKWarning, warn
from spbk_ts.inference.oracle import narrow_message
from spbk_ts.state import Fit, culprits

_UNIT_ROOT_Z = 2.0  # nine in ten random walks lie within so many standard errors of a unit root


def _convergence_message(fit: Fit) -> str | None:
    found, name = fit.estimate.convergence, fit.formula.response.name
    if found.separated:
        rows = f"{found.separated} row{'s' * (found.separated > 1)}"
        return (
            f"Separation: {name} is {fit.family.boundary_text} in {rows} that "
            f"{culprits(fit.formula, fit.estimate)} can single out, so the effect there has no finite estimate. Those "
            "rows were given half an event between them. Predictions hold, but not that effect's size or interval."
        )
    if (errors := fit.estimate.errors) is not None and errors.from_unit_root < _UNIT_ROOT_Z:
        return (
            f"The errors may have a unit root: their AR coefficients add up to {errors.process.ar.sum():.3f}, and the "
            "data cannot tell them from those of a series that is not stationary. The level then has no estimate, "
            f"and slow terms little. Model the differences, as in diff({name}) ~ diff(x)."
        )
    if not found.converged and errors is not None:
        return (
            f"The estimates of {', '.join(errors.process.names)} did not converge, so the numbers may be off. Use "
            "fewer ar() and ma() lags: they may cancel each other."
        )
    if not found.converged and fit.family.least_squares:
        return "The variances of the random effects did not converge, so the numbers may be off. Let fewer terms vary."
    if not found.converged:
        return (
            f"The fit of the {fit.family.label} family did not converge, so its numbers may be off. Use the usual "
            "link, fewer terms, or look for outliers."
        )
    return None


def fit_cautions(fit: Fit) -> dict[type[SPBKWarning], str]:
    found = {NarrowIntervalWarning: narrow_message(fit), ConvergenceWarning: _convergence_message(fit)}
    return {category: message for category, message in found.items() if message}


def warn_about(fit: Fit) -> None:
    for category, message in fit_cautions(fit).items():
        warn(message, category)
