"""Processes whose coefficients vary, each with our formula and mgcv's."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit


class Process(NamedTuple):
    """`curves` are the true ones, each as (name, its predictor, its multiplier, function), and `rest` is all else.

    Predictors and multipliers are expressions in y1 and y2 (the lags), x (persistent), z, u (uniform), the step t,
    the hour h, and a group g of 0, 1 or 2.
    """

    formula: str
    mgcv: str
    curves: list[tuple[str, str, str, Callable]]
    rest: str = "0"
    nobs: int = 500
    scale: str = "1"
    family: str = "gaussian"
    tails: float = np.inf

    def total(self, row):
        parts = (f(value(x, row)) * value(z, row) for _, x, z, f in self.curves)
        return sum(parts, value(self.rest, row))

    def simulate(self, count, rng):
        """Frames with every variable, the lags and the true `total`."""
        shape = self.nobs + 100, count
        steps = np.broadcast_to(np.arange(-100.0, self.nobs)[:, None], shape)
        columns = {
            "x": lfilter([0.6], [1, -0.8], rng.standard_normal(shape), axis=0),
            "z": rng.standard_normal(shape),
            "u": rng.random(shape),
            "g": rng.choice(3, shape, p=[0.5, 0.3, 0.2]),
            "t": np.maximum(steps, 0),
            "h": steps % 24,
            "work": 1 * (steps // 24 % 7 < 5),
        }
        y, total = np.zeros(shape), np.zeros(shape)
        noise = rng.standard_normal(shape) if self.tails == np.inf else rng.standard_t(self.tails, shape) / 1.3
        for t in range(2, len(y)):
            row = {name: values[t] for name, values in columns.items()} | {"y1": y[t - 1], "y2": y[t - 2]}
            total[t] = self.total(row)
            if self.family == "gaussian":
                y[t] = total[t] + value(self.scale, row) * noise[t]
            else:
                y[t] = (
                    rng.poisson(np.exp(total[t])) if self.family == "poisson" else rng.random(count) < expit(total[t])
                )
        columns |= {"y": y, "y1": np.roll(y, 1, axis=0), "y2": np.roll(y, 2, axis=0), "total": total}
        return [pd.DataFrame({name: v[100:, i] for name, v in columns.items()}) for i in range(count)]


def value(expression, row):
    return eval(expression, {"np": np}, dict(row))


def generator(name):
    return np.random.default_rng(zlib.crc32(name.encode()))


def s(x, by=None, kind="cr"):
    return f"s({x}, bs='{kind}', k=20{f', by={by}' * bool(by)})"


def bell(x, width=1.0):
    return np.exp(-((x / width) ** 2))


def day(h, shift=0.0):
    return np.sin(2 * np.pi * (h - shift) / 24)


A, B = "lag(y, 1)", "lag(y, 2)"

# In view while the method was settled.
SEEN = {
    "exponential AR": Process(
        f"y ~ {A}:linear(lag(y, [1, 2]))",
        f"y ~ {s('y1', 'y1')} + {s('y1', 'y2')}",
        [
            (f"{A}:linear({A})", "y1", "y1", lambda x: 0.138 + (0.316 + 0.982 * x) * bell(x, 0.507)),
            (f"{A}:linear({B})", "y1", "y2", lambda x: -0.437 - (0.659 + 1.26 * x) * bell(x, 0.507)),
        ],
        scale="0.2",
    ),
    "smooth transition": Process(
        f"y ~ {B} + {B}:linear({A})",
        f"y ~ {s('y2')} + {s('y2', 'y1')}",
        [(B, "y2", "1", lambda x: -0.3 * x), (f"{B}:linear({A})", "y2", "y1", lambda x: 0.8 - expit(3 * x))],
    ),
    "threshold": Process(
        f"y ~ {B} + {B}:linear({A})",
        f"y ~ {s('y2')} + {s('y2', 'y1')}",
        [
            (B, "y2", "1", lambda x: np.where(x > 0, -0.2 * x, 0.3 * x + 0.5)),
            (f"{B}:linear({A})", "y2", "y1", lambda x: np.where(x > 0, -0.4, 0.6)),
        ],
    ),
    "drifting persistence": Process(
        f"y ~ trend() + trend():linear({A})",
        f"y ~ {s('t')} + {s('t', 'y1')}",
        [
            ("trend()", "t", "1", lambda t: 1 + 0.5 * np.cos(t / 100)),
            (f"trend():linear({A})", "t", "y1", lambda t: 0.4 + 0.4 * np.sin(t / 80)),
        ],
    ),
    "a day for each kind of day": Process(
        f"y ~ C(work) * cyclic(h, 24) + {A}",
        f"y ~ work + {s('h', kind='cc')} + {s('h', 'ordered(work)', 'cc')} + {s('y1')}",
        [
            ("cyclic(h, 24)", "h", "1", day),
            ("C(work)[T.1]:cyclic(h, 24)", "h", "work", lambda h: 1.2 * day(2 * h, 5) + 0.4 * day(3 * h)),
            (A, "y1", "1", lambda x: 1.5 * np.tanh(x / 3)),
        ],
        "0.8 * work",
        nobs=1000,
    ),
    "a curve for each level": Process(
        f"y ~ C(g) + x:C(g) + linear({A})",
        f"y ~ factor(g) + {s('x', 'factor(g)')} + y1",
        [
            ("x:C(g)[0]", "x", "g == 0", lambda x: np.sin(2 * x)),
            ("x:C(g)[1]", "x", "g == 1", lambda x: 0.7 * x),
            ("x:C(g)[2]", "x", "g == 2", lambda x: 2 * bell(x)),
        ],
        "0.4 * y1 + 0.5 * g",
        scale="0.7",
    ),
    "constant coefficient": Process(
        f"y ~ {A} + x + x:linear(z)",
        f"y ~ {s('y1')} + {s('x')} + {s('x', 'z')}",
        [(A, "y1", "1", np.tanh), ("x", "x", "1", np.cos), ("x:linear(z)", "x", "z", lambda x: 0.5 + 0 * x)],
    ),
    "multiplier far from zero": Process(
        f"y ~ u + u:linear(x + 6) + linear({A})",
        f"y ~ {s('u')} + {s('u', 'I(x + 6)')} + y1",
        [
            ("u", "u", "1", lambda u: -3 * np.sin(5 * u) + u**2),
            ("u:linear(x + 6)", "u", "x + 6", lambda u: 0.5 * np.sin(5 * u)),
        ],
        "0.3 * y1",
        scale="0.5",
    ),
    "changing volatility": Process(
        f"y ~ {A} + {B} + x:linear({A})",
        f"y ~ {s('y1')} + {s('y2')} + {s('x', 'y1')}",
        [
            (A, "y1", "1", lambda x: 0.2 * x),
            (B, "y2", "1", lambda x: -0.5 * np.sin(x)),
            (f"x:linear({A})", "x", "y1", lambda x: 0.4 * np.tanh(2 * x)),
        ],
        scale="np.sqrt(0.4 + 0.3 * y1**2)",
    ),
    "counts": Process(
        f"y ~ u + u:linear(x) + linear(np.log1p({A}))",
        f"y ~ {s('u')} + {s('u', 'x')} + log1p(y1)",
        [("u", "u", "1", lambda u: 0.5 * np.cos(4 * u)), ("u:linear(x)", "u", "x", lambda u: 0.5 * np.sin(6 * u))],
        "0.8 + 0.3 * np.log1p(y1)",
        family="poisson",
    ),
}

# Written before the method was settled, and run only afterwards.
HELD_OUT = {
    "sine coefficient": Process(
        f"y ~ {B}:linear({A})",
        f"y ~ {s('y2', 'y1')}",
        [(f"{B}:linear({A})", "y2", "y1", lambda x: 0.8 * np.sin(np.pi * x / 2))],
        nobs=300,
    ),
    "transition in an outside variable": Process(
        "y ~ x + x:linear(lag(y, [1, 2]))",
        f"y ~ {s('x')} + {s('x', 'y1')} + {s('x', 'y2')}",
        [
            ("x", "x", "1", lambda x: expit(4 * x)),
            (f"x:linear({A})", "x", "y1", lambda x: 1.1 - 0.9 * expit(4 * x)),
            (f"x:linear({B})", "x", "y2", lambda x: -0.4 + 0.2 * expit(4 * x)),
        ],
        tails=5,
    ),
    "a break in time": Process(
        f"y ~ trend():linear(x) + {A}",
        f"y ~ {s('t', 'x')} + {s('y1')}",
        [("trend():linear(x)", "t", "x", lambda t: 1.0 - 0.8 * (t > 600)), (A, "y1", "1", lambda x: 0.5 * x)],
        nobs=1000,
    ),
    "periodic AR": Process(
        f"y ~ cyclic(h, 24) + cyclic(h, 24):linear({A})",
        f"y ~ {s('h', kind='cc')} + {s('h', 'y1', 'cc')}",
        [("cyclic(h, 24)", "h", "1", day), (f"cyclic(h, 24):linear({A})", "h", "y1", lambda h: 0.5 + 0.4 * day(h, 7))],
    ),
    "two coefficients of one variable": Process(
        f"y ~ linear(z) + x:linear(z) + u:linear(z) + {A}",
        f"y ~ {s('x', 'z')} + {s('u', 'z')} + {s('y1')}",
        [
            ("x:linear(z)", "x", "z", lambda x: 0.3 * x**2),
            ("u:linear(z)", "u", "z", lambda u: np.cos(7 * u)),
            (A, "y1", "1", lambda x: np.sin(x)),
        ],
        nobs=2000,
    ),
    "yes or no": Process(
        f"y ~ C({A}) * x + u:linear(z)",
        f"y ~ y1 + {s('x')} + {s('x', 'ordered(y1)')} + {s('u', 'z')}",
        [
            ("x", "x", "1", lambda x: x),
            (f"C({A})[T.1]:x", "x", "y1", lambda x: -1.5 * np.tanh(x)),
            ("u:linear(z)", "u", "z", lambda u: 6 * (u - 0.5) ** 2),
        ],
        "y1 - 0.5",
        nobs=1000,
        family="binomial",
    ),
}
PROCESSES = SEEN | HELD_OUT
