"""The summary, the figures and the command line."""

import csv
import io
import pickle
import re
import subprocess
import sys
import textwrap
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, PROCESS, fit
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.regression.linear_model import OLS
from statsmodels.tsa.stattools import adfuller

from spbk_ts import SPBK, SPBKError
from spbk_ts.inference.residuals import dickey_fuller
from spbk_ts.simulation import example_6_2

ODD = r"$a_b$ 5% & <i>\x"


def test_the_summary_shows_the_results(data, method):
    results = fit("y ~ lag(y,1) + x + linear(lag(y,2))", data, method)
    summary = results.summary()
    assert isinstance(summary, Summary) and max(map(len, str(summary).splitlines())) <= 80
    assert "2000-03-01 - 2019-12-01" in str(summary) and f"{results.rsquared:.3f}" in str(summary)
    name, bandwidth, _, share, efficiency, *_ = summary.tables[1].data[2]
    expected = (
        results.bandwidths["x"],
        results.components["x"].var() / data["y"][2:].var(),
        results.efficiency().iloc[1, 0],
    )
    assert name == "x" and [float(bandwidth), float(share), float(efficiency)] == pytest.approx(expected, abs=0.006)
    row = [float(cell) for cell in summary.tables[2].data[2][1:]]
    assert row[:2] + row[-2:] == pytest.approx(
        [results.params.iloc[1], results.bse.iloc[1], *results.conf_int().iloc[1]], abs=1e-4
    )


def test_names_are_shown_as_typed(data):
    results = SPBK(data["y"].rename(ODD), data["x"].rename("$x_1$ <b>"), 1).fit()
    summary = results.summary()
    assert 'Q("$x_1$ <b>")' in summary.as_text()
    assert "<span>$</span>x_1<span>$</span> &lt;b&gt;" in summary._repr_html_() and "<b>" not in summary.as_html()
    assert r"\$x\_1\$ \textless{}b\textgreater{}" in summary.as_latex() and r"5\% \& " in summary.as_latex()
    assert summary.as_latex().count(r"\begin{tabular}") == len(summary.tables)
    figures = results.plot_components(), results.plot_volatility(), results.get_forecast(1, [0.0]).plot()
    for figure in (*figures, results.impulse_response(2, 1).plot()):
        figure.savefig(io.BytesIO())  # as a formula, \x would raise here
    label = figures[0].axes[1].xaxis.label
    assert label.get_text() == 'Q("$x_1$ <b>")' and not label.get_parse_math()


def test_panels_draw_the_components(results):
    figure = results.plot_components(
        simultaneous=True, partial_residuals=True, pilot=True, truth=PROCESS.truth, oracle=True
    )
    assert [ax.get_xlabel() for ax in figure.axes] == list(results.terms)
    lines = {line.get_label(): line.get_xydata().T for line in figure.axes[2].lines}
    assert {"Estimate", "Pilot", "Truth", "Oracle", "Partial residuals"} <= set(lines)
    assert_allclose(lines["Estimate"][1], results.component("x", lines["Estimate"][0])["estimate"])
    assert np.ptp(lines["Truth"][1] - np.sin(lines["Truth"][0])) < 1e-12
    x, slope = results.plot_components("x", derivative=1).axes[0].lines[0].get_xydata().T
    assert_allclose(slope, results.component("x", x, derivative=1)["estimate"])
    assert len(pickle.loads(pickle.dumps(figure)).axes) == 3


def test_plots_use_the_callers_axes_and_never_show(data, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda *_, **__: pytest.fail("show was called"))
    results, (figure, axes) = fit(FORMULA, data), pyplot.subplots(2, 3)
    assert results.plot_components(ax=axes[0]) is figure and results.plot_volatility(ax=axes[1, 0]) is figure
    assert results.get_forecast(1, [0.0]).plot(axes[1, 1]) is results.impulse_response(3).plot(axes[1, 2]) is figure
    assert all(ax.lines for ax in axes.flat) and len(pyplot.get_fignums()) == 1
    for draw, count in (
        (results.plot_components, 3),
        (results.plot_diagnostics, 4),
        (results.plot_volatility, 4),
    ):
        empty = pyplot.figure()
        assert draw(fig=empty) is empty and len(empty.axes) == count


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"oracle": True}, "needs truth"),
        ({"terms": []}, "no smooth term"),
        ({"alpha": 5}, "alpha"),
        ({"truth": {"x": 1}}, "functions"),
    ],
)
def test_bad_plot_requests(data, options, message):
    with pytest.raises(SPBKError, match=message):
        fit(FORMULA, data).plot_components(**options)
    assert not pyplot.get_fignums()


def test_thirty_panels_do_not_overlap():
    process = example_6_2()
    figure = fit(process.formula, process.simulate(400, 0)).plot_components()
    figure.canvas.draw()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert len(boxes) == 30 and not any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])


def test_the_command_line(tmp_path):
    done = subprocess.run([sys.executable, "-m", "spbk_ts"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "lag(growth, 2)" in done.stdout and "1959Q4 - 2009Q3" in done.stdout and "[3]" not in done.stdout
    assert (tmp_path / "okun.png").read_bytes().startswith(b"\x89PNG")


def test_importing_and_fitting_load_no_slow_package_that_they_do_not_need():
    script = (
        "import sys, numpy, spbk_ts\n"
        "spbk_ts.SPBK(numpy.sin(numpy.arange(99.0) ** 2), lags=1).fit().forecast(2)\n"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "spbk_ts.model" in loaded
    assert not loaded & {"matplotlib", "statsmodels", "joblib", "tqdm"}
    if any(name.endswith("._compiled") for name in loaded):  # the NumPy twin filters with scipy.signal, which loads all
        assert not loaded & {"scipy.interpolate", "scipy.optimize", "scipy.stats"}


def test_every_format_follows_the_tables_and_notes(data):
    summary = SPBK(data["y"], data["x"].rename('a, "b" <i>'), 1).fit().summary()
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert [row[0] for row in rows if len(row) == 7][1:3] == [row[0] for row in summary.tables[1].data[1:]]
    assert "&lt;i&gt;" in summary.tables[1].as_html() and r"\textless{}i" in summary.tables[1].as_latex_tabular()
    summary.add_extra_txt(["Sources & method", "Own work"])
    summary.tables[3] = SimpleTable([["mine", "1"]], title="Added")
    for text in (summary.as_text(), summary.as_csv(), summary.as_html(), summary.as_latex()):
        assert "Own work" in text and "mine" in text and "Notes" not in text and "Ljung" not in text


def test_names_that_statsmodels_results_have(data, tmp_path):
    model = SPBK.from_formula("y ~ linear(lag(y,1)) + linear(x)", data)
    results, ols = model.fit(reweight=False), OLS.from_formula("y ~ y.shift(1) + x", data).fit(cov_type="HC3")
    assert results.df_resid == pytest.approx(ols.df_resid) and results.model is model
    assert_allclose(results.tvalues, results.params / results.bse)
    assert_allclose(results.tvalues, ols.tvalues, rtol=0.05)
    fit(FORMULA, data[:200], support=(-2, 2)).append(data[200:]).save(tmp_path / "fit")
    assert type(results).load(tmp_path / "fit").model.fit().resid.equals(fit(FORMULA, data).resid)


def test_summaries_on_several_threads_agree_and_leave_the_warning_filters_alone(data):
    results = fit(FORMULA, data)
    expected, filters = str(results.summary()), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: str(results.summary()), range(40))) == {expected}
    assert warnings.filters == filters


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_dickey_fuller_statistic_is_that_of_statsmodels(data):
    y = data["y"].to_numpy()
    assert dickey_fuller(y, 3) == pytest.approx(adfuller(y, maxlag=3, autolag=None)[0])


@pytest.mark.parametrize("options", [{}, {"x_compat": True}])
def test_a_fan_chart_lines_up_with_what_pandas_drew(data, options):
    ax = data["y"].plot(ax=pyplot.subplots()[1], **options)
    fit("y ~ lag(y,1)", data).get_forecast(12, paths=50).plot(ax=ax).canvas.draw()
    theirs, past, mean = (line.get_xydata() for line in ax.lines)
    assert_allclose(past, theirs[-len(past) :])
    assert ax.get_xlim()[0] <= theirs[0, 0] and mean[-1, 0] <= ax.get_xlim()[1]


def test_a_legend_shows_odd_labels_as_typed(data):
    results = fit("y ~ lag(y,1)", data.set_axis([rf"$\x{k}$" for k in range(240)]))
    results.impulse_response(2, 1, history=[r"$\x9$", r"$\x7$"], paths=20).plot().savefig(io.BytesIO())
    assert r"$\x9$" in pyplot.gca().get_legend().get_texts()[0].get_text()


def test_the_readmes_example_runs_and_leaves_no_autocorrelation(capsys):
    text = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
    exec(textwrap.dedent(text.split(".. code-block:: python")[1].split("\n.. ")[0]), {})
    pvalues = re.findall(r"Prob\(.*?\): +([\d.]+)", capsys.readouterr().out)
    assert len(pvalues) == 3 and float(pvalues[0]) > 0.05


def test_predictions_and_impulse_responses_print_as_tables(data):
    results = fit("y ~ lag(y, 1)", data)
    assert f"{results.fittedvalues.iloc[-1]:.4g}" in repr(results.get_prediction())
    assert repr(results.impulse_response(2, 0.5, paths=20)).startswith("Response of y\nshock")


def test_a_model_without_curves_names_no_kernel_and_years_have_no_decimals():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=50), "year": np.arange(1901.0, 1951)})
    text = " ".join(str(SPBK.from_formula("y ~ linear(lag(y, 1))", data, time="year").fit().summary()).split())
    assert "Kernel: none" in text and "Sample: 1902 - 1950" in text
