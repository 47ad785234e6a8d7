"""The inner loops, compiled and in NumPy, against plain computations."""

import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import FORMULA, assert_same_fit, fit, fit_panel, panel, quartic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, toeplitz

import spbk_ts
from spbk_ts import threads
from spbk_ts.smoothing import core
from spbk_ts.smoothing.algebra import BlockDiagonal, inverse_root, sandwiches, triangular_gram
from spbk_ts.smoothing.blocks import GridBlock, LocalBasis
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.curve import Curve
from spbk_ts.smoothing.grid import bin_rows, choose_nodes
from spbk_ts.smoothing.kernels import KERNELS
from spbk_ts.smoothing.local import local_fit, narrowest_window
from spbk_ts.smoothing.predictors import Dummies, Numbers, Predictors
from spbk_ts.smoothing.regressors import Regressors
from spbk_ts.smoothing.spline.bandwidth import local_bandwidth
from spbk_ts.smoothing.spline.penalty import penalty_for
from spbk_ts.smoothing.spline.terms import spline_term

needs_compiled = pytest.mark.skipif(core.loops is twin, reason="the compiled loops are not in use")


@pytest.fixture(params=["numpy", *(pytest.param(name, marks=needs_compiled) for name in ("compiled", "avx2"))])
def loops(request, monkeypatch):
    monkeypatch.setattr(core, "loops", core._choose(request.param)[0])
    yield core.loops
    core._choose(spbk_ts.backend())


def design(nobs):
    """A matrix with every kind of block, and the same matrix written out."""
    rng = np.random.default_rng(nobs)
    numbers, codes = 5 + rng.standard_normal((6, nobs)), rng.permutation(np.arange(nobs, dtype=np.int32) % 7)
    given = Predictors([], [*map(Numbers, numbers[:5]), Dummies(codes, 6), Numbers(numbers[5])], nobs)
    columns = [np.ones(nobs), *((x - x.mean()) / x.std() for x in given.columns())]
    blocks, z = [], rng.standard_normal(nobs)
    for x, multiplier, local in [(rng.lognormal(size=nobs), None, True), (z.cumsum(), z, True), (z, None, False)]:
        term = spline_term(x, 9, None)
        basis = term.basis.local if local else LocalBasis.of(term.basis.values)
        blocks.append(GridBlock(term.binned.index, term.binned.fraction, basis, multiplier))
        columns += [np.interp(x, term.binned.nodes, f) * (1 if multiplier is None else z) for f in term.basis.values.T]
    return Regressors(nobs, given.fixed_blocks(), blocks), np.column_stack(columns), rng


@pytest.mark.parametrize("nobs", [30, 129, 1_000])
def test_sums_over_rows_equal_those_of_the_matrix(loops, nobs, monkeypatch):
    monkeypatch.setattr(threads, "_SHARED_ROWS", 100)
    X, B, rng = design(nobs)
    weights, coefs, root = rng.random(nobs), rng.random(X.size), rng.standard_normal((X.size, X.size))
    assert_allclose(np.vstack([piece for _, piece in X.pieces()]), B, atol=1e-10)
    assert_allclose(X.gram(), B.T @ B, atol=1e-8)
    assert_allclose(X.gram(weights), B.T * weights @ B, atol=1e-8)
    assert_allclose(X.score(weights), weights @ B, atol=1e-9)
    assert_allclose(X.predict(coefs), B @ coefs, atol=1e-9)
    assert_allclose(X.forms(root @ root.T), np.sum((B @ root) ** 2, axis=1), rtol=1e-9)


@pytest.mark.parametrize("count", [1, 6, 70])
def test_many_scores_and_predictions_equal_those_of_the_matrix(loops, count, monkeypatch):
    monkeypatch.setattr(threads, "_SHARED_ROWS", 100)
    X, B, rng = design(300)
    vectors, coefs = rng.random((count, 300)), rng.random((count, X.size))
    assert_allclose(X.score_each(vectors), vectors @ B, atol=1e-9)
    assert_allclose(X.predict_each(coefs), coefs @ B.T, atol=1e-9)


@pytest.mark.parametrize("in_runs", [True, False])
def test_sums_and_predictions_by_group_equal_those_of_the_matrix(loops, in_runs):
    X, B, rng = design(300)
    groups, weights, coefs = rng.integers(0, 7, 300), rng.random(300), rng.random((8, X.size))
    groups = np.sort(groups) if in_runs else groups
    assert_allclose(X.group_sums(weights, groups, 8), np.eye(8)[groups].T * weights @ B, atol=1e-9)
    assert_allclose(X.group_predict(coefs, groups), np.sum(B * coefs[groups], axis=1), atol=1e-9)


@pytest.mark.parametrize(("nobs", "lags"), [(30, 0), (30, 29), (200, 1), (200, 70), (2_500, 12), (2_500, 2_100)])
@pytest.mark.parametrize("shared", [100, 10**9])
def test_long_run_sums_have_bartletts_weights(loops, nobs, lags, shared, monkeypatch):
    monkeypatch.setattr(threads, "_SHARED_ROWS", shared)
    X, B, rng = design(nobs)
    weights = rng.standard_normal(nobs)
    rows, bartlett = B * weights[:, None], toeplitz(np.clip(1 - np.arange(nobs) / (lags + 1), 0, None))
    assert_allclose(X.long_run_gram(weights, lags), rows.T @ bartlett @ rows, atol=1e-6)


@pytest.mark.parametrize("law", ["standard_normal", "standard_cauchy", "lognormal"])
@pytest.mark.parametrize("nobs", [40, 100_000])
def test_placing_is_searchsorted(loops, law, nobs):
    x = getattr(np.random.default_rng(0), law)(size=nobs).round(3)
    nodes = choose_nodes(np.unique(x), 300)
    binned, values = bin_rows(nodes, x), np.sin(np.arange(len(nodes)))
    assert nodes[0] == x.min() and nodes[-1] == x.max()
    assert_array_equal(binned.index, np.searchsorted(nodes, x, "right") - 1)
    assert_allclose(binned.interpolate(values), np.interp(x, nodes, values), atol=1e-12)
    assert binned.sums(x) @ values == pytest.approx(x @ np.interp(x, nodes, values), rel=1e-10)


@pytest.mark.parametrize("size", [1, 2, 50])
def test_a_curve_is_interpolated_and_continued(loops, size):
    nodes, values = np.linspace(-1, 1, size), np.cos(np.arange(size))
    x = np.r_[np.random.default_rng(0).standard_normal(3_000), nodes, np.nan]
    expected = np.interp(x, nodes, values) + 0.7 * (x - np.clip(x, nodes[0], nodes[-1]))
    assert_allclose(Curve(nodes, values, 0.7)(x), expected, atol=1e-12)
    assert_allclose(Curve(nodes, values, 0.7)(x[::-1][:3]), expected[::-1][:3], atol=1e-12)
    beyond = bin_rows(nodes, np.array([-5.0, 5.0]))
    assert_array_equal(beyond.interpolate(values), values[[0, -1]])


@pytest.mark.parametrize("degree", [0, 1])
def test_a_local_fit_is_a_weighted_regression(loops, degree):
    rng = np.random.default_rng(0)
    points, counts, y, noise = np.sort(rng.random(90)), 1 + rng.random(90), rng.random((2, 90)), rng.random(90)
    at, bandwidth = np.append(points[::7], 9), 0.1 + rng.random(14)
    found = local_fit(points, counts, y * counts, at, bandwidth, KERNELS["quartic"], degree, noise)
    for k in range(13):
        line, kernel = np.vander(points - at[k], degree + 1), quartic((points - at[k]) / bandwidth[k])
        weights = np.linalg.solve(line.T * kernel * counts @ line, line.T * kernel)[-1]
        assert_allclose(found.values[k], y @ (weights * counts))
        assert_allclose([found.variance[k], found.own_weight[k]], [weights**2 @ noise, weights[7 * k]])
    assert not found.values[-1].any()


def test_the_likelihood_of_a_level_is_that_of_a_mixed_model(loops):
    rng = np.random.default_rng(0)
    B, y, penalty = rng.standard_normal((60, 18)), rng.standard_normal(60), rng.random(18)
    roughness = np.r_[0, 0, np.arange(13.0) ** 3, 1, 1, 1]
    bread, levels = np.linalg.inv(B.T @ B + np.diag(penalty)), np.geomspace(0.1, 1e4, 5)
    out = np.empty(18), np.empty(18), np.empty(2), np.empty((2, 5))
    root, spans = np.linalg.inv(np.linalg.cholesky(B.T @ B + np.diag(penalty))), np.int32([[2, 15], [15, 18]])
    assert loops.level_likelihoods(root.T.copy(), bread @ B.T @ y, penalty, roughness, spans, levels, 0.0, out)
    for (start, stop), found in zip(spans, out[3], strict=True):
        curved = np.arange(start + (roughness[start] == 0), stop)
        variances = 1 / np.where((np.arange(18) == start) & (roughness == 0), 1e-7, penalty)

        def likelihood(prior, curved=curved, variances=variances):
            variances[curved] = prior
            covariance = np.eye(60) + B * variances @ B.T
            return -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]) / 2

        priors = levels[:, None] * out[1][curved] / out[0][curved]
        assert_allclose(priors[0] * roughness[curved], levels[0] / np.max(out[0][curved] / roughness[curved]))
        assert_allclose(found, [likelihood(prior) - likelihood(0) for prior in priors], atol=1e-4)


@pytest.mark.parametrize("interior", [[], [0.5], [0.1, 0.2, 0.2, 0.7, 0.95]])
def test_bsplines_are_scipys(loops, interior):
    knots, x = np.r_[[0.0] * 4, interior, [1.0] * 4], np.r_[1, 0, 0.2, np.random.default_rng(0).random(40)]
    values, slopes = np.zeros((2, len(x), len(knots) - 4))
    loops.bsplines(knots, x, values, slopes)
    expected = BSpline(knots, np.eye(len(knots) - 4), 3)
    assert_allclose(values, expected(x), atol=1e-13)
    assert_allclose(slopes, expected(x, nu=1), atol=1e-11)


@pytest.mark.parametrize("count", [1, 2, 9])
def test_natural_splines_have_orthonormal_second_derivatives(loops, count):
    knots = np.r_[[0.0] * 4, np.sort(np.random.default_rng(0).random(count)), [1.0] * 4]
    assert loops.natural_splines(knots, coefs := np.empty((count + 4, count)))
    spline = BSpline(knots, coefs, 3)
    bends = spline((np.arange(100_000) + 0.5) / 100_000, nu=2)
    assert_allclose(bends.T @ bends / len(bends), np.eye(count), atol=1e-5)
    assert_allclose(spline([0, 1], nu=2), 0, atol=1e-8)


def test_the_narrowest_window_holds_just_enough_rows(loops):
    rng = np.random.default_rng(0)
    points, counts, at = np.sort(rng.random(60)), 1.0 * rng.integers(0, 4, 60), rng.normal(0.5, 0.5, 50)
    distances = np.sort(np.abs(points.repeat(counts.astype(int)) - at[:, None]))
    assert_allclose(narrowest_window(points, counts, at, 12, 1), distances[:, 11])
    assert_allclose(narrowest_window(points, counts, at, 1_000, 1), distances[:, -1])
    assert_allclose(narrowest_window(points, counts, at, 0, 3), np.sort(np.abs(points[counts > 0] - at[:, None]))[:, 2])


@needs_compiled
@pytest.mark.parametrize(("degree", "detail"), [(0, 1), (1, 1), (1, 3)])
def test_both_kinds_of_loops_choose_the_same_bandwidths(degree, detail, monkeypatch):
    rng = np.random.default_rng(0)
    nodes, counts = np.sort(rng.standard_t(3, 150)), rng.integers(0, 9, 150) + 0.0
    given = nodes, counts, counts * rng.random(150), np.sin(2 * nodes), counts * rng.random(150)
    compiled = local_bandwidth(*given, KERNELS["quartic"], degree, detail)
    monkeypatch.setattr(core, "loops", twin)
    assert_allclose(compiled, local_bandwidth(*given, KERNELS["quartic"], degree, detail), rtol=1e-9)


def test_rounding_in_the_counts_does_not_move_the_bandwidths(loops):
    nodes, counts = np.linspace(-9, 9, 60), np.r_[1, [0] * 9, [198 / 40] * 40, [0] * 9, 1]
    found = [
        local_bandwidth(nodes, own, counts, np.sin(nodes), counts, KERNELS["quartic"], 1, 1)
        for own in (counts * (1 + error * (np.abs(nodes) == 9)) for error in (-1e-13, 1e-13))
    ]
    assert_allclose(*found, rtol=1e-8)


@pytest.mark.parametrize("edf", [1.5, 5, 11])
def test_a_penalty_leaves_the_degrees_of_freedom_that_were_asked_for(loops, edf):
    penalty = penalty_for(np.arange(20.0) ** 5, 300, edf)
    assert np.sum(300 / (300 + penalty)) == pytest.approx(edf, abs=0.02)


def test_levels_are_averaged_by_their_likelihoods(loops):
    levels, strength, likelihoods = np.array([1.0, 3]), np.array([9, 1, 0.5, 2]), np.log([[1, 3], [4, 4]]) + 800
    kept, evidence = np.zeros(4), np.empty(2)
    loops.average_levels(likelihoods, levels, strength, np.int32([[1, 3], [3, 4]]), kept, evidence)
    assert_allclose(kept, [0, (1 / 2 + 3 * 3 / 4) / 4, (1 / 3 + 3 * 3 / 5) / 4, (2 / 3 + 6 / 7) / 2])
    assert_allclose(evidence - 800, np.log([4, 8]))


def test_windows_are_standardised_by_their_variances(loops):
    (sums, variances), first, (means, largest) = np.random.default_rng(0).random((2, 9)), np.empty(9), np.empty((2, 3))
    loops.window_squares(sums, variances, np.int32([1, 4, 32]), first, means, largest)
    squares = [[sums[k : k + w].sum() ** 2 / variances[k : k + w].sum() for k in range(9)] for w in (1, 4, 32)]
    assert_allclose(first, sums / np.sqrt(variances))
    assert_allclose([means, largest], [np.mean(squares, axis=1), np.max(squares, axis=1)])


def test_each_path_follows_the_curve_of_its_own_draw(loops):
    rng = np.random.default_rng(0)
    nodes, values, slopes = np.sort(rng.random(12)), rng.random((3, 12)), rng.random(3)
    x, which, total = rng.normal(0.5, 0.5, 80), rng.integers(0, 3, 80, np.int32), np.ones(80)
    loops.add_drawn_curves(nodes, values, slopes, x, which, total)
    inside = [np.interp(one, nodes, values[k]) for one, k in zip(x, which, strict=True)]
    assert_allclose(total, 1 + slopes[which] * (x - np.clip(x, nodes[0], nodes[-1])) + inside)


@pytest.mark.parametrize("ages", [None, np.int32([0, 1, 2, 0, 0, 1, 2])])
def test_the_volatility_factor_follows_its_recursion(loops, ages):
    sizes, reactions, persistences = np.random.default_rng(0).random(7), np.array([0.1, 0.3]), np.array([0.9, 0.6])
    loops.volatility_factors(sizes, ages, reactions, persistences, factors := np.full((8, 2), 1.7))
    expected = 1.7
    for t, size in enumerate(sizes):
        before = 1 if ages is not None and t in (3, 4) else expected
        expected = 1 + persistences * (before - 1) + reactions * (size - before)
        assert_allclose(factors[t + 1], expected)


@pytest.mark.parametrize("size", [1, 16, 17, 101, 333])
def test_the_root_of_an_inverse_is_triangular_and_right(loops, size):
    matrix = np.cov(np.random.default_rng(0).standard_normal((size, 900))).reshape(size, size)
    root, diagonal = inverse_root(matrix, added := np.linspace(0, 1, size))
    assert not np.triu(root, 1).any()
    assert_allclose(triangular_gram(root), expected := np.linalg.inv(matrix + np.diag(added)), atol=1e-11)
    assert_allclose(diagonal, expected.diagonal())


@pytest.mark.parametrize("rank", [3, 40])
def test_a_sandwich_is_the_plain_product_also_of_a_singular_meat(rank):
    rng = np.random.default_rng(0)
    meat, breads = np.cov(rng.standard_normal((9, rank))), [rng.standard_normal((8, size)) for size in (8, 9)]
    for found, bread in zip(sandwiches(meat, breads), breads, strict=True):
        assert_allclose(found, bread @ meat[: bread.shape[1], : bread.shape[1]] @ bread.T, atol=1e-12)


def test_a_matrix_that_rounding_left_singular_still_has_a_root(loops):
    root = inverse_root(matrix := np.ones((3, 3)))[0]
    assert_allclose(matrix @ root.T @ root @ np.ones(3), np.ones(3), rtol=0.05)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shapes", [[(4, 1)], [(8, 5), (4, 0), (37, 33), (4, 4)], [(70, 3), (5, 2)]])
def test_a_block_diagonal_matrix_acts_as_the_whole_one(loops, shapes, transposed):
    rng = np.random.default_rng(0)
    blocks = [rng.standard_normal(shape) for shape in shapes]
    whole = block_diag(*blocks, np.zeros((3, 0)))
    found, whole = BlockDiagonal(blocks, len(whole)), whole.T if transposed else whole
    upper = rng.standard_normal(2 * whole.shape[1:])
    symmetric = np.triu(upper) + np.triu(upper, 1).T
    assert_allclose(found.times(upper[0], transposed), whole @ upper[0], atol=1e-12)
    assert_allclose(found.times(upper, transposed), whole @ upper, atol=1e-12)
    assert_allclose(found.around(upper, transposed), whole @ symmetric @ whole.T, atol=1e-11)


@needs_compiled
@pytest.mark.parametrize("cov_type", ["HC", "HAC"])
def test_both_kinds_of_loops_give_the_same_fit(data, method, cov_type, monkeypatch):
    data = data.assign(y=data["y"] * np.exp(data["x"] / 2), g=np.arange(240) % 12, z=np.cos(np.arange(240)))
    compiled = fit(FORMULA + " + C(g) + linear(z)", data, method, cov_type=cov_type)
    expected = compiled.get_prediction().summary_frame()
    monkeypatch.setattr(core, "loops", twin)
    plain = fit(FORMULA + " + C(g) + linear(z)", data, method, cov_type=cov_type)
    assert_same_fit(compiled, plain, 1e-7)
    assert_allclose(plain.get_prediction().summary_frame(), expected, atol=1e-7)


@needs_compiled
def test_both_kinds_of_loops_restart_the_errors_in_each_series(monkeypatch):
    formula, data = "y ~ x + C(g) + ar(1) + ma(1)", panel()
    compiled = fit_panel(formula, data)
    monkeypatch.setattr(core, "loops", twin)
    assert_same_fit(compiled, fit_panel(formula, data), 1e-6)


ZEROS, INDEX, TABLE = np.zeros(3), np.zeros(3, np.int32), np.zeros((3, 8))


@needs_compiled
@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.spread(INDEX + 3, ZEROS, None, ZEROS.copy()),
        lambda c: c.spread(INDEX - 1, ZEROS, None, ZEROS.copy()),
        lambda c: c.spread(INDEX.astype(np.int64), ZEROS, None, ZEROS.copy()),
        lambda c: c.interpolate(INDEX, ZEROS, ZEROS, np.zeros(2)),
        lambda c: c.interpolate(INDEX, np.zeros(6)[::2], ZEROS, ZEROS.copy()),
        lambda c: c.add_curve(np.zeros(0), np.zeros(0), 0.0, ZEROS, ZEROS.copy()),
        lambda c: c.place(np.array([1.0, 0.0]), ZEROS, INDEX.copy(), ZEROS.copy()),
        lambda c: c.strips([(0, INDEX + 3, ZEROS, INDEX, TABLE, None)], 3, 4),
        lambda c: c.strips([(0, INDEX, ZEROS, INDEX + 1, TABLE, None)], 3, 4),
        lambda c: c.strips([(0, INDEX, ZEROS, INDEX, TABLE[:2], None)], 3, 4),
        lambda c: c.strips([(1, [(ZEROS, 0.0, 1.0)])], 3, 4),
        lambda c: c.strips([(0, [(ZEROS, 0.0, 1.0)] * 5)], 3, 8),
        lambda c: c.predict(c.strips([], 3, 4), 0, 4, np.zeros(4), ZEROS.copy()),
        lambda c: c.products(c.strips([], 3, 4), 0, 3, None, np.zeros(15)),
        lambda c: c.local_fit(ZEROS, ZEROS, np.zeros(4), None, (2, 2, 1), ZEROS, ZEROS, np.zeros(9)),
        lambda c: c.cross(c.strips([], 3, 4), 0, 3, np.zeros(9), np.zeros(12), 3),
        lambda c: c.bsplines(np.zeros(7), ZEROS, np.zeros(9), None),
        lambda c: c.narrowest_window(ZEROS, ZEROS, 1.0, 1, ZEROS, ZEROS.copy()),
        lambda c: c.add_drawn_curves(ZEROS, ZEROS, np.zeros(1), ZEROS, INDEX + 1, ZEROS.copy()),
        lambda c: c.volatility_factors(ZEROS, None, ZEROS, ZEROS, np.zeros(9)),
        lambda c: c.inverse_root(np.zeros(8), None, np.zeros(9), ZEROS.copy()),
        lambda c: c.transform(np.zeros(4), np.array([4, 1], np.int32), False, ZEROS, ZEROS.copy()),
        lambda c: c.transform_symmetric(np.zeros(4), INDEX[:2] + 2, True, np.zeros(5), np.zeros(4)),
    ],
)
def test_wrong_types_sizes_and_indices_do_not_reach_the_compiled_loops(call):
    with pytest.raises(ValueError):
        call(core.loops)


@pytest.mark.slow
def test_the_environment_can_ask_for_numpy():
    command = [sys.executable, "-c", "import spbk_ts; print(spbk_ts.backend())"]
    found = subprocess.run(command, env={**os.environ, "SPBK_TS_BACKEND": "numpy"}, capture_output=True, text=True)
    assert found.stdout.strip() == "numpy"
