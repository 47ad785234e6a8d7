"""``python -m spbk_ts``: fit the sunspot numbers, print the summary and save the figure."""

import argparse
import sys
from pathlib import Path

from spbk_ts import SPBK, __version__


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m spbk_ts",
        description="Fit the yearly sunspot numbers, print the summary and save the figure.",
    )
    parser.add_argument("figure", nargs="?", type=Path, default=Path("sunspots.png"), help="default: %(default)s")
    parser.add_argument("--version", action="version", version=__version__)
    path = parser.parse_args().figure

    import matplotlib
    from statsmodels.datasets import sunspots

    matplotlib.use("agg")
    table = sunspots.load_pandas().data
    data = table.set_index(table["YEAR"].astype(int)).rename(columns={"SUNACTIVITY": "y"})
    results = SPBK.from_formula("y ~ lag(y,1) + lag(y,2) + lag(y,9)", data).fit()
    print(results.summary())
    try:
        results.plot_components().savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        sys.exit(f"The figure could not be saved as {path}: {error}")
    print(f"\nThe components are drawn in {path.resolve()}")


if __name__ == "__main__":
    main()
