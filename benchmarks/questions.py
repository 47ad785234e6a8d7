"""Coverage of effects and responses, the size of joint tests, the error of a total over lags, and speed.

python benchmarks/questions.py [coverage] [tests] [totals] [speed]
"""

import argparse
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from common import hardware, publish, rscript
from joblib import Parallel, delayed
from processes import autoregressive, seeds
from scipy.signal import lfilter
from scipy.special import expit

from spbk_ts import SPBK, SPBKWarning

SAMPLES, TEST_SAMPLES, STEPS = 200, 800, 3
AT = np.array([-1.5, -1.0, -0.5, 0.5, 1.0, 1.5])


@dataclass(frozen=True)
class Process:
    """`total` is a function of x, with a row for each lag, and of z. The response may also follow its `own` lag."""

    terms: str
    total: object
    nobs: int = 400
    own: float = 0.0
    persistence: float = 0.0
    errors: float = 0.0
    family: str = "gaussian"
    volatile: bool = False
    options: dict = field(default_factory=dict)

    def mean(self, x, z):
        """Without the own lag."""
        total = self.total(np.array([np.roll(x, k) for k in range(4)]), z)
        return {"poisson": np.exp, "binomial": expit}.get(self.family, np.asarray)(total)

    def simulate(self, seed):
        rng, count = np.random.default_rng(seed), self.nobs
        x, z, idle = (autoregressive(rho)(rng, count + 50) for rho in (self.persistence, 0.5, 0.7))
        mean, noise = self.mean(x, z), autoregressive(self.errors)(rng, count + 50)
        noise = 0.7 * noise * (np.exp(0.4 * x) if self.volatile else 1)
        y = lfilter([1], [1, -self.own], mean + noise)
        y = (
            rng.poisson(mean)
            if self.family == "poisson"
            else rng.random(len(x)) < mean
            if self.family == "binomial"
            else y
        )
        return pd.DataFrame({"y": 1.0 * y, "x": x, "z": z, "idle": idle})[50:].reset_index(drop=True)

    def response(self, shock, follows):
        """In a long series with a shock every 20 steps. The variable itself goes on to `follow` it, or does not."""
        rng = np.random.default_rng(0)
        x, z = autoregressive(self.persistence)(rng, 2_000_000), autoregressive(0.5)(rng, 2_000_000)
        shocks = np.tile(shock * (self.persistence * follows) ** np.arange(20) * (np.arange(20) <= STEPS), 100_000)
        changes = (self.mean(x + shocks, z) - self.mean(x, z)).reshape(-1, 20).mean(axis=0)
        return lfilter([1], [1, -self.own], changes[: STEPS + 1])

    def model(self, frame, more=""):
        return SPBK.from_formula(f"y ~ {self.terms}{more}", frame, family=self.family)


def bent(x, z):
    return np.tanh(x[0]) + 0.25 * x[1] ** 2 + 0.3 * x[2]


PROCESSES = {
    "distributed lag": Process(
        "lag(x, range(4))", lambda x, z: [0.5, 0.4, 0.3, 0.1] @ np.logaddexp(0, 2 * x), persistence=0.6
    ),
    "own lag, volatile": Process("linear(lag(y, 1)) + lag(x, [0, 1, 2])", bent, own=0.5, volatile=True),
    "interaction": Process("x + x:linear(z) + lag(x, 1)", lambda x, z: np.sin(x[0]) * (1 + 0.5 * z) + 0.3 * x[1]),
    "counts": Process("lag(x, [0, 1, 2])", lambda x, z: 1 + 0.3 * np.sin(x[0]) + 0.2 * np.tanh(x[1]), family="poisson"),
    "yes or no": Process("lag(x, [0, 1, 2]) + z", lambda x, z: bent(x, z) + 0.5 * z - 0.5, 800, family="binomial"),
    "AR errors": Process("lag(x, [0, 1, 2]) + ar(1)", bent, persistence=0.6, errors=0.7),
    "AR errors, HAC": Process("lag(x, [0, 1, 2])", bent, persistence=0.6, errors=0.7, options={"cov_type": "HAC"}),
}


def covers(lower, upper, truth):
    return np.mean((np.asarray(lower) <= truth) & (truth <= np.asarray(upper)))


def covered(name):
    warnings.simplefilter("ignore", SPBKWarning)
    process, rows = PROCESSES[name], []
    simulated, projected = (np.transpose([process.response(shock, follows) for shock in (1, -1)]) for follows in (0, 1))
    moves = np.abs(simulated).max(axis=1) > 1e-9  # where the model has no term, the response is 0 without an interval
    for seed in seeds(name, process.nobs, SAMPLES):
        frame = process.simulate(seed)
        model = process.model(frame)
        results, x, z = model.fit(**process.options), frame["x"].to_numpy(), frame["z"].to_numpy()
        used = results.resid.index
        means = np.array([process.mean(np.full(len(x), value), z)[used].mean() for value in (*AT, 0)])
        effect, band = (results.effect("x", AT, 0, scale="response", simultaneous=whole) for whole in (False, True))
        slope = (process.mean(x + 1e-6, z) - process.mean(x, z))[used].mean() / 1e-6
        of_model = results.impulse_response(STEPS, [1, -1], variable="x", paths=2_000).conf_int()[moves]
        of_leads = model.local_projections("x", STEPS, [1, -1]).conf_int()
        rows.append(
            {
                "effect": covers(effect["lower"], effect["upper"], means[:-1] - means[-1]),
                "its band": covers(band["lower"], band["upper"], means[:-1] - means[-1]) == 1,
                "marginal effect": covers(*results.get_margeff().summary_frame().loc["x"].iloc[-2:], slope),
                "simulated response": covers(of_model["lower"], of_model["upper"], simulated[moves]),
                "projection": covers(of_leads["lower"], of_leads["upper"], projected),
            }
        )
    return 100 * pd.DataFrame(rows).mean()


def coverage():
    table = pd.DataFrame(Parallel(-1)(delayed(covered)(name) for name in PROCESSES), list(PROCESSES))
    publish("effect_coverage", table.rename_axis("process"), 0)


def rejections(name):
    warnings.simplefilter("ignore", SPBKWarning)
    process, rows = PROCESSES[name], []
    for k, seed in enumerate(seeds(name, process.nobs, TEST_SAMPLES)):
        frame = process.simulate(seed)
        curves, lines = (
            process.model(frame, more).fit(**process.options)
            for more in (" + lag(idle, [1, 2, 3])", " + linear(lag(idle, [1, 2, 3, 4]))")
        )
        tests = {
            "three curves": curves.test_causality("idle", k, replications=199),
            "four lines": lines.test_causality("idle"),
        }
        rows.append({what: test.pvalue <= 0.05 for what, test in tests.items()})
    return 100 * pd.DataFrame(rows).mean()


def tests():
    table = pd.DataFrame(Parallel(-1)(delayed(rejections)(name) for name in PROCESSES), list(PROCESSES))
    publish("joint_tests", table.rename_axis("process"), 1)


LAGS = np.arange(12)
# The effect of x at each lag, its autocorrelation, and the number of rows.
SURFACES = {
    "decaying V": (lambda x, k: 0.4 * np.exp(-k / 3) * np.sqrt(0.2 + (x - 0.5) ** 2), 0.8, 1_500),
    "heat at once, cold later": (
        lambda x, k: (
            0.5 * np.exp(-k) * np.logaddexp(0, 3 * x - 3) - 0.1 * np.exp(-((k - 5) ** 2) / 12) * np.minimum(x, 0)
        ),
        0.85,
        2_000,
    ),
    "hump, saturating": (lambda x, k: 0.3 * (k + 1) * np.exp(-k / 2) * np.tanh(x), 0.5, 600),
    "linear": (lambda x, k: 0.3 * 0.7**k * x, 0.6, 600),
}


def total_error(name, count=30):
    (surface, rho, nobs), ours, truths, samples, points = SURFACES[name], [], [], [], []
    for i, seed in enumerate(seeds(name, nobs, count)):
        rng = np.random.default_rng(seed)
        x = pd.Series(autoregressive(rho)(rng, nobs))
        lagged = pd.DataFrame({f"x{k}": x.shift(k) for k in LAGS})
        y, at = (
            surface(lagged.fillna(0), LAGS).sum(axis=1) + rng.standard_normal(nobs),
            x.quantile([*np.linspace(0.025, 0.975, 20), 0.5]).to_numpy(),
        )
        results = SPBK.from_formula(f"y ~ lag(x, range({len(LAGS)}))", pd.DataFrame({"x": x, "y": y})).fit()
        ours.append(results.effect("x", at[:-1])["estimate"].to_numpy())
        truths.append(surface(at[:, None], LAGS).sum(axis=1))
        samples.append(lagged.assign(y=y, sample=i).dropna())
        points.append(pd.DataFrame({"x": at, "sample": i}))
    theirs, truth = (
        rscript("lagged_effects.R", pd.concat(samples), pd.concat(points)).to_numpy().reshape(count, -1),
        np.array(truths),
    )
    theirs, truth = theirs[:, :-1] - theirs[:, -1:], truth[:, :-1] - truth[:, -1:]
    return {"rows": nobs, "error": np.mean((ours - truth) ** 2) / np.mean((theirs - truth) ** 2)}


def totals():
    table = pd.DataFrame(Parallel(-1)(delayed(total_error)(name) for name in SURFACES), list(SURFACES))
    publish("total_effects", table.rename_axis("surface"))


def speed():
    table = {}
    for name in ("distributed lag", "interaction", "yes or no"):
        process, table[name] = PROCESSES[name], {}
        for nobs in (300, 3_000, 100_000, 1_000_000):
            frame, ratios = Process(**vars(process) | {"nobs": nobs}).simulate(0), []
            for _ in range(9 if nobs < 10_000 else 3):
                start, results = time.perf_counter(), process.model(frame).fit()
                fitted, _ = time.perf_counter(), results.effect("x", scale="response")
                ratios.append((time.perf_counter() - fitted) / (fitted - start))
            table[name][f"{nobs:,} rows"] = np.median(ratios)
    publish("effect_speed", pd.DataFrame(table).T.rename_axis("process"))


def main():
    parts = {part.__name__: part for part in (coverage, tests, totals, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    print(hardware())
    for part in parser.parse_args().parts:
        parts[part]()


if __name__ == "__main__":
    main()
