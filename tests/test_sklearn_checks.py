"""scikit-learn's own checks of an estimator."""

import pytest

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.utils import estimator_checks, get_tags

from funreg.sklearn import FPCATransformer, GAMClassifier, GAMRegressor

pytestmark = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")  # tiny data, often separated

EXPECTED_FAILURES = {
    GAMRegressor: {"check_sample_weight_equivalence_on_dense_data": "it has more unpenalized columns than rows"},
    GAMClassifier: {
        "check_sample_weight_equivalence_on_dense_data": "it has more unpenalized columns than rows",
        "check_estimators_nan_inf": "predict refuses rows with NaN, as the tag says, but fit drops them",
    },
    FPCATransformer: {},
}
# These have three classes that a line separates, for which a multinomial model has no estimate.
SEPARATED = """estimators_overwrite_params dont_overwrite_parameters estimators_fit_returns_self readonly_memmap_input
f_contiguous_array_estimator classifiers_classes methods_sample_order_invariance methods_subset_invariance
dict_unchanged fit2d_predict1d dtype_object"""


@estimator_checks.parametrize_with_checks(
    [GAMRegressor("."), GAMClassifier("."), FPCATransformer(2)],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES[type(estimator)],
)
def test_check(estimator, check):
    if isinstance(estimator, GAMClassifier) and check.func.__name__.removeprefix("check_") in SEPARATED.split():
        estimator = clone(estimator).set_params(formula="sin(1000 * x0)")
    check(estimator)


@pytest.mark.parametrize("name", ["check_transformer_get_feature_names_out", "check_get_feature_names_out_error"])
def test_checks_of_names(name):
    getattr(estimator_checks, name)("FPCATransformer", FPCATransformer(2))


@pytest.mark.parametrize(("family", "is_positive"), [("gaussian", False), ("student_t", False), ("gamma", True)])
def test_the_tags_follow_the_family(family, is_positive):
    assert get_tags(GAMRegressor("x", family=family)).target_tags.positive_only == is_positive
