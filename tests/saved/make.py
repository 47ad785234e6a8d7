"""Writes the sample files of the current format version, and what they must go on giving.

Run it from tests/ once for each new version: ``python -m saved.make``. The files of a released version never change.
"""

import json
from pathlib import Path

from helpers import fit, monthly

from spbk_ts.storage import VERSION

if __name__ == "__main__":
    folder, expected = Path(__file__).parent, {}
    data = monthly()[:60].assign(g=["a", "b"] * 30).drop("2002-03-01")
    for method in ("adaptive", "paper"):
        results = fit("y ~ lag(np.tanh(y),1) + x + linear(lag(y,2)) + g", data, method, knots=4)
        results.save(folder / f"v{VERSION}-{method}.spbk")
        expected[method] = {
            "params": results.params.tolist(),
            "resid": results.resid.tolist(),
            "volatility": results.volatility().tolist(),
            "component": results.component("x", [-1, 0, 1]).to_numpy().tolist(),
            "forecast": results.forecast(1, {"x": [0.5], "g": ["b"]}).item(),
        }
    (folder / f"v{VERSION}.json").write_text(json.dumps(expected) + "\n")
