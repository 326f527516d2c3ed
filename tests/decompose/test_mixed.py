"""The mixed model of sparse curves, against dense Gaussian algebra and a known truth. Only PBC is not simulated."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import funreg as fr
from funreg.decompose import Subjects
from funreg.decompose.conditional import Conditional
from funreg.decompose.mixed import sums
from funreg.decompose.process import Process
from tests.decompose.processes import GRID, VARIANCES, at_few_times, cosines

PROCESS = Process(GRID, np.sin(GRID), cosines(GRID).T * VARIANCES**0.5, 0.7)
RNG = np.random.default_rng(0)
SUBJECTS = Subjects(at_few_times(RNG, RNG.normal(size=(25, 4))).array, RNG.normal(size=(25, 2)))
SLOPES = RNG.normal(size=(2, 4)) / 2


def laws(process, slopes):
    """Each curve's values, with their mean, their covariance, and the loadings at their times."""
    rows, times, values = SUBJECTS.curves.storage.points()
    for row, covariates in enumerate(SUBJECTS.covariates):
        mean, loadings = process.at(times[rows == row])
        covariance = loadings @ loadings.T + process.noise * np.eye(len(mean))
        yield values[rows == row], mean + loadings @ (covariates @ slopes), covariance, loadings


def test_scores_are_the_derivatives_of_the_likelihood():
    def slope(changed):
        up, down = (sum(stats.multivariate_normal.logpdf(*law[:3]) for law in laws(*changed(h))) for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    found = sums(SUBJECTS, PROCESS, SLOPES, GRID[:, None])
    assert found.mean_score[0] == pytest.approx(
        slope(lambda h: (replace(PROCESS, mean=PROCESS.mean + h * GRID), SLOPES))
    )
    assert found.slope_score[1:].sum() == pytest.approx(slope(lambda h: (PROCESS, SLOPES + h)))
    in_noise = slope(lambda h: (replace(PROCESS, noise=0.7 * (1 + h)), SLOPES))
    assert (found.noise[0] - found.noise[1]) / 2 == pytest.approx(in_noise)
    in_scale = slope(lambda h: (replace(PROCESS, loadings=PROCESS.loadings * (1 + h)), SLOPES / (1 + h)))
    assert np.trace(found.products - found.revealed) == pytest.approx(in_scale)


def test_an_expected_curve_is_the_best_linear_predictor():
    expected = Conditional(PROCESS, SLOPES @ PROCESS.loadings.T).expected(SUBJECTS, GRID)
    for curve, w, (y, mean, covariance, at) in zip(expected, SUBJECTS.covariates, laws(PROCESS, SLOPES), strict=True):
        assert_allclose(
            curve, PROCESS.mean + PROCESS.loadings @ (w @ SLOPES + at.T @ np.linalg.solve(covariance, y - mean))
        )


def test_skewed_scores_lose_no_component_and_the_bands_cover():
    values, covered = [], []
    for rng in map(np.random.default_rng, range(12)):
        scores = (rng.exponential(size=(200, 4)) - 1) * VARIANCES**0.5
        pc = fr.fpca(curves := at_few_times(rng, scores))
        lower, upper = (limit.to_matrix() for limit in pc.bands(curves))
        truth = scores @ cosines(pc.grid)
        values.append(pc.eigenvalues[:3])
        covered.append(np.mean((lower < truth) & (truth < upper)))
    assert np.min(values) > 0.4
    assert_allclose(np.mean(values, axis=0), VARIANCES[:3], rtol=0.2)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def test_designs_that_leave_the_covariance_unseen_warn():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(150, 4))
    windows = at_few_times(rng, scores, starts=0.8 * rng.random(150), width=0.2)
    stays = at_few_times(rng, scores, width=np.where(np.arange(150) < 3, 1, 0.4))
    for curves, reason in [(windows, "both the first and the last fifth"), (stays, "reach the last fifth")]:
        with pytest.warns(fr.FunregWarning, match=reason):
            fr.fpca(curves)
        with pytest.warns(fr.FunregWarning, match=reason):
            fit = fr.gam("y ~ lf(X, domain='common')", {"y": scores[:, 0], "X": curves}).fit()
        assert reason in " ".join(fit.summary().as_text().split())


def test_reconstructions_far_beyond_skewed_values_warn():
    pbc = fr.datasets.load_pbc()
    with pytest.warns(fr.FunregWarning, match="take their logarithm"):
        fr.fpca(pbc["bili"])
    with pytest.warns(fr.FunregWarning, match="take their logarithm"):
        fr.gam("age ~ lf(bili, domain='common')", pbc).fit()


def test_the_search_does_not_run_away_where_few_curves_reach():
    """The few patients who were followed longest had high first values, which ties the mean to the covariance."""
    curves = np.log(fr.datasets.load_pbc()["alk_phos"])
    rebuilt = fr.fpca(curves).reconstruct(curves).to_matrix()
    values = curves.curves.to_long()["value"]
    assert values.min() < rebuilt.min() < rebuilt.max() < values.max()
