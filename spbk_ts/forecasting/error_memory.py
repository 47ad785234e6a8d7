"""What earlier errors add to the next ones, on many paths: the state of their ARMA process, and how it goes on."""

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.forecasting.future import Starts
from spbk_ts.forecasting.parameter_draws import ParameterDraws
from spbk_ts.forecasting.random_inputs import RandomInputs
from spbk_ts.smoothing.arma.process import Arma
from spbk_ts.smoothing.arma.whitening import Whitening, first_of_series, skips_of
from spbk_ts.state import Fit, History

_ROWS = 5_000  # before an origin, from which the state is found; earlier ones matter only at an MA unit root
_ROWS_FOR_DRAWS = 100  # beyond the order; in these the residuals are those under each draw of the estimates


def _are_complete(history: History, process: Arma, origins: Array) -> Array:
    """Whether the rows just before each origin tell the state exactly, as they do that of an autoregression."""
    earliest = history.steps.searchsorted(origins) - process.order
    if not (process.order and process.is_autoregression and len(history.steps)):
        return np.zeros(len(origins), bool)
    return np.asarray((earliest >= 0) & (history.steps[np.maximum(earliest, 0)] == origins - process.order))


class _Past:
    """The last `rows` of a history, with a column for each of some origins, and so many `steps` from those.

    Unless all these pasts are `complete`, there is only one.
    """

    def __init__(self, history: History, process: Arma, origins: Array, count: int, steps: int = 1) -> None:
        stops, self.complete = history.steps.searchsorted(origins), bool(_are_complete(history, process, origins).all())
        length = min(process.order + count * (not self.complete), stops[0] - first_of_series(history.steps, origins)[0])
        self.rows = stops + np.arange(-length, 0)[:, None]
        self._skips = skips_of(np.append(history.steps[self.rows[:, 0]], origins[0] + np.arange(steps)))

    def whitening(self, process: Arma) -> Whitening:
        return (
            Whitening.from_rest(*process.polynomials, len(self._skips))
            if self.complete
            else Whitening.of(process, self._skips)
        )

    def state(self, process: Arma, resid: Array) -> Array:
        """At the origin, for each column of residuals."""
        whitening, count = self.whitening(process), len(self.rows)
        state = whitening.new_state(resid)
        whitening.rows(slice(0, count))(resid, state)
        for _ in range(self._skips[count]):  # a missing error is what was expected
            state = np.vstack([state[1:], 0 * state[:1]]) + np.outer(whitening.filter.ar, state[0])
        return state


def _drawn_states(fit: Fit, history: History, origins: Array, draws: ParameterDraws) -> Array:
    """How each draw moves each origin's state: by its regression function, and so the residuals, and by its process."""
    process = fit.noise.memory.process
    recent = _Past(history, process, origins, _ROWS_FOR_DRAWS)
    rows = recent.rows.ravel()
    totals = fit.total(history.predictors.take(rows)).repeat(len(draws))
    given = history.predictors.take(each := rows.repeat(len(draws)))
    means = fit.family.mean(totals + draws(given, np.tile(np.arange(len(draws)), len(rows))))
    resid = fit.noise.law.residuals(history.response[each], means, given.weights).reshape(len(recent.rows), -1)
    state = recent.state(process, resid)
    found = state - recent.state(process, history.resid[recent.rows]).repeat(len(draws), axis=1)
    for k, deviations in enumerate((draws.process_coefs - process.coefs).T):
        moved, step = process.beside(k)
        found += (recent.state(moved, resid) - state) * np.tile(deviations, len(origins)) / step
    return found


class ErrorMemory:
    """The `prediction` of the next residual on each path, and the `deviation` of what is new in it, in shocks.

    That is above 1 for some steps if the past is not fully known, as after a gap.
    """

    def __init__(self, fit: Fit, starts: Starts, inputs: RandomInputs) -> None:
        process, draws, self._step = fit.noise.memory.process, inputs.draws, 0
        self._paths, self._unsettled = len(inputs) // len(starts), dict[int, list[tuple[Array, float, Array]]]()
        self._state = np.zeros((max(process.order, 1), len(inputs) if process.order else 1))
        history, complete = starts.history, _are_complete(starts.history, process, starts.positions)
        batches = [np.flatnonzero(complete), *np.flatnonzero(~complete)[:, None]] if process.order else []
        for chosen in filter(len, batches):
            origins, paths = starts.positions[chosen], (self._paths * chosen[:, None] + np.arange(self._paths)).ravel()
            past, own = (
                _Past(history, process, origins, _ROWS, len(inputs.picks)),
                np.arange(len(chosen)).repeat(self._paths),
            )
            self._state[:, paths] = past.state(process, history.resid[past.rows])[:, own]
            if draws is not None and len(past.rows):
                self._state[:, paths] += _drawn_states(fit, history, origins, draws)[
                    :, own * len(draws) + inputs.which[paths]
                ]
            ahead = past.whitening(process).rows(slice(len(past.rows), len(past.rows) + len(inputs.picks))).filter
            for step, variance, gains in zip(ahead.unsettled.tolist(), ahead.variances, ahead.gains, strict=True):
                self._unsettled.setdefault(step, []).append((paths, np.sqrt(variance), gains - ahead.ma))
        ar, ma = process.with_coefs(process.coefs[:, None] if draws is None else draws.process_coefs.T).polynomials
        self._lags = np.flatnonzero(ar.any(axis=1) | ma.any(axis=1)) + 1
        self._ar, self._ma = (one[self._lags - 1][:, inputs.which] for one in (ar, ma))

    @property
    def prediction(self) -> Array:
        return self._state[self._step % len(self._state)]

    @property
    def deviation(self) -> Array | float:
        if self._step not in self._unsettled:
            return 1.0
        found = np.ones(self._state.shape[1])
        for paths, deviation, _ in self._unsettled[self._step]:
            found[paths] = deviation
        return found

    def add(self, resid: Array, drawn: Array) -> None:
        """Go on by a step. Only what was `drawn` tells of an unknown past; a shock that was added to it does not."""
        new, news, order = resid - self.prediction, drawn - self.prediction, len(self._state)  # the state is a ring
        self._state[self._step % order] = 0
        if len(self._lags):
            self._state[(self._step + self._lags) % order] += self._ar * resid + self._ma * new
        for paths, _, gains in self._unsettled.get(self._step, ()):
            self._state[:, paths] += np.outer(np.roll(gains, self._step + 1), news[paths])
        self._step += 1
