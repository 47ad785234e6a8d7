"""The figures that a saved object must go on giving, as plain lists. Only the public interface is used."""

import numpy as np

FUTURE = {"x": [0.5], "g": ["b"]}


def squash(values):
    """A user's function."""
    return np.tanh(values / 2)


def numbers(values):
    return [None if np.isnan(value) else float(f"{value:.10g}") for value in np.ravel(values).astype(float)]


def ends(index):
    labels = (", ".join(map(str, label)) if index.nlevels > 1 else str(label) for label in (index[0], index[-1]))
    return [*labels, str(index.name), len(index)]


def of_results(results):
    figures = {
        "formula": [results.formula, results.method, *results.terms, *results.params.index],
        "index": ends(results.resid.index),
        "measures": numbers([results.nobs, results.df_model, results.rsquared, results.aic]),
        "smoothing": numbers([results.knots, results.bandwidths, results.efficiency()["efficiency"]]),
        "params": numbers(results.params),
        "cov_params": numbers(results.cov_params()),
        "resid": numbers(results.resid[::7]),
        "volatility": numbers(results.volatility()[::7]),
        "prediction": numbers(results.get_prediction().summary_frame()[::17]),
    }
    for term in results.terms:
        figures[term] = numbers(results.component(term, simultaneous=True)[::45])
        figures[f"slope of {term}"] = numbers(results.component(term, [0.1, 99], derivative=1))
    forecast = results.forecast(1, FUTURE)
    return figures | {"forecast": numbers(forecast), "forecast at": ends(forecast.index)}


def of_model(model):
    """A model holds no estimates. The published estimator shows that its formula and data are whole."""
    results = model.fit("paper", knots=2)
    return {"formula": [model.formula], "index": ends(results.resid.index), "resid": numbers(results.resid[::7])}


def of_frame(frame):
    return {"index": ends(frame.index), "values": numbers(frame.select_dtypes("number"))}


def of_pooled(results):
    """A panel's fit, with the effects of its groups."""
    figures = of_results(results) | {"effect": numbers(results.effect("x", [-1, 1], 0))}
    parts = results.formula.split(" ~ ")[1].split(" + ")
    groups = [part for part in parts if "random(" in part or part == "C(unit)"]
    return figures | {term: numbers(results.component(term)[::7]) for term in groups}


def of_selection(found):
    """Figures that are `simulated` may move with the random numbers."""
    return {
        "formulas": [found.model.formula, *found.table["formula"], *found.table["family"], *found.table["reason"]],
        "weights": numbers(found.table[["weight", "criterion"]]),
        "errors": [str(error) for error in found.errors.values()],
        "simulated": numbers(found.forecast(1, FUTURE)),
    }


OF_PICKLE = {
    "pooled": of_pooled,
    "automatic": of_selection,
    "margins": lambda found: of_frame(found.summary_frame()),
    "projections": lambda found: of_frame(found.conf_int()),
    "results": of_results,
    "model": of_model,
    "model-family": lambda found: {"formula": [found.formula], "params": numbers(found.fit().params)},
    "prediction": lambda found: of_frame(found.summary_frame()[::5]),
    "forecast": lambda found: of_frame(found.summary_frame()),
    "impulse": lambda found: of_frame(found.responses),
    "backtest": lambda found: of_frame(found.summary()[["nobs", "rmse", "coverage", "linear_rmse"]]),
    "test": lambda found: {"test": [found.term, found.null], "values": numbers([found.statistic, found.pvalue])},
    "selection": lambda found: of_model(found.model) | {"lags": found.lags, "bic": numbers(found.table["bic"])},
    "panel": lambda found: of_frame(found.summary_frame()) | {"errors": [str(e) for e in found.errors.values()]},
    "summary": lambda found: {"text": found.as_text().splitlines()},
    "process": lambda found: of_frame(found.simulate(5, rng=0)),
    "study": lambda found: of_frame(found.table.reset_index()),
}


def kind_of_file(name):
    """A file holds a fit, unless its name begins with another kind."""
    kind = name.split("-")[0]
    return kind if kind in ("pooled", "automatic", "panel") else "results"


def of_file(name, found):
    return OF_PICKLE[kind_of_file(name)](found)


def of_pickle(name, found):
    return (OF_PICKLE.get(name) or OF_PICKLE[name.split("-")[0]])(found)
