"""Each family beyond the exponential ones, through every kind of term and every method."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import funreg as fr
from tests.cases import make_data, with_responses

DATA = with_responses(make_data(150), height=2.5)
MODELS = {
    "cox": ("Surv(entry, month, event) ~ strata(v > 2) +", {"family": "cox"}),
    "multinomial": ("kind ~", {"family": "multinomial"}),
    "ordinal": ("grade ~", {"family": "ordinal"}),
    "beta": ("share ~", {"family": "beta"}),
    "tweedie": ("claim ~", {"family": "tweedie"}),
    "student_t": ("heavy ~", {"family": "student_t"}),
    "sigma": ("uneven ~", {"sigma": "~ x"}),
}
KINDS = [
    "x * g + s(z, k=5, by=v)",
    "te(z, v, k=3) + re(site, by=x)",
    "lf(Xgaps, k=5) + fpc(W, n_components=2, effect='smooth', k=4)",
    "af(X, k=4) + lf(Xsparse, k=4)",
]


def model_of(name, terms, data=DATA):
    left, options = MODELS[name]
    return fr.gam(f"{left} {terms}", data, **options)


@pytest.mark.filterwarnings("ignore:.*(aliased|training range)")
@pytest.mark.parametrize("terms", KINDS)
@pytest.mark.parametrize("name", [*MODELS, "of sigma"])
def test_every_kind_of_term(name, terms):
    model = fr.gam("uneven ~ x", DATA, sigma=f"~ {terms}") if name == "of sigma" else model_of(name, terms)
    fit = model.fit()
    assert fit.converged
    assert np.isfinite(fit.smooth_table["pvalue"]).all()
    total = np.log(fit.predict(DATA, "sigma")) if "sigma" in name else 0
    total += pd.DataFrame(fit.predict(DATA, "linear")).sum(axis=1)
    assert_allclose(fit.predict(DATA, "terms").sum(axis=1), total, atol=1e-8)
    prediction = fit.get_prediction(DATA.head())
    assert_allclose(prediction.predicted, fit.predict(DATA.head()), rtol=1e-8)
    assert (np.diff(prediction.conf_int()) > 0).all()


@pytest.mark.filterwarnings("ignore:.*training range")
@pytest.mark.parametrize("name", MODELS)
def test_every_method(name, tmp_path):
    model = model_of(name, "x + s(z, k=5)")
    fit = model.fit()
    label = fit.smooth_table.index[0]
    assert fit.test_linearity(label).pvalue < 0.05
    assert fr.anova(model_of(name, "x + z").fit(), fit)["pvalue"].iloc[1] < 0.05
    assert np.isnan(fit.predict(DATA.head(2).assign(x=[0, np.nan])).iloc[1]).all()
    assert np.isfinite(fit.resid_deviance).all()
    checks = fit.diagnose()
    assert not checks.k_check["too_small"].any()
    assert "Concurvity" in repr(checks)
    assert checks.plot().axes
    assert len(fit.plot(label).axes) == 1
    assert fr.cross_validate(model, cv=2, seed=0).predictions.notna().all()

    se = fit.effect(label)["se"].mean()
    clustered = model.fit(groups=np.arange(150) // 2)
    averaged = model.fit(average=True)
    for other in (clustered, averaged, fit.bootstrap(15, seed=0)):
        assert other.effect(label)["se"].mean() == pytest.approx(se, rel=0.35)
    assert clustered.smooth_table.loc[label, "pvalue"] < 0.1

    clustered.save(tmp_path / "fit.funreg")
    for copy in (fr.load(tmp_path / "fit.funreg"), pickle.loads(pickle.dumps(clustered))):
        assert str(copy.summary()) == str(clustered.summary())
        for which in ["mean", *{"cox": ["survival"], "sigma": ["sigma"]}.get(name, [])]:
            first, second = (one.get_prediction(DATA.head(), which).summary_frame() for one in (copy, clustered))
            pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("name", ["cox", "multinomial", "ordinal", "tweedie", "sigma"])
def test_dask_gives_the_same_fit_or_refuses(name):
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(DATA.select_dtypes(exclude="curves"), npartitions=2)
    if name == "cox":
        with pytest.raises(fr.FunregError, match="cannot work on Dask"):
            model_of(name, "x", lazy)
        return
    want, fit = (model_of(name, "x + z", data).fit(groups="site") for data in (DATA, lazy))
    assert_allclose(fit.conf_int(), want.conf_int(), atol=1e-4)
    assert_allclose(fit.predict(lazy).compute(), want.predict(), atol=1e-4)
