"""``python -m spbk_ts``: fit Okun's law to US data, print the summary and save the figure."""

import argparse
import sys
from pathlib import Path

from spbk_ts import SPBK, __version__


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m spbk_ts",
        description="Fit Okun's law to US quarterly data, print the summary and save the figure.",
    )
    parser.add_argument("figure", nargs="?", type=Path, default=Path("okun.png"), help="default: %(default)s")
    parser.add_argument("--version", action="version", version=__version__)
    path = parser.parse_args().figure

    import matplotlib
    import numpy as np
    import pandas as pd
    from statsmodels.datasets import macrodata

    matplotlib.use("agg")
    data = macrodata.load_pandas().data.set_axis(pd.period_range("1959Q1", "2009Q3", freq="Q"))
    data["growth"] = 400 * np.log(data["realgdp"]).diff()
    results = SPBK.from_formula("diff(np.log(unemp)) ~ lag(growth, [0, 1, 2]) + lag(unemp, 1)", data[1:]).fit()
    print(results.summary())
    try:
        results.plot_components().savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        sys.exit(f"The figure could not be saved as {path}: {error}")
    print(f"\nThe components are drawn in {path.resolve()}")


if __name__ == "__main__":
    main()
