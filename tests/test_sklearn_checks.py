"""scikit-learn's own checks of an estimator."""

import pytest

pytest.importorskip("sklearn")

from sklearn.utils import estimator_checks, get_tags

from funreg.sklearn import FPCATransformer, GAMClassifier, GAMRegressor

pytestmark = pytest.mark.filterwarnings("ignore::funreg.FunregWarning")  # tiny data, often separated

EXPECTED_FAILURES = {
    GAMRegressor: {"check_sample_weight_equivalence_on_dense_data": "it has more unpenalized columns than rows"},
    GAMClassifier: {
        "check_estimators_nan_inf": "predict refuses rows with NaN, as the tag says, but fit drops them",
    },
    FPCATransformer: {},
}


@estimator_checks.parametrize_with_checks(
    [GAMRegressor("."), GAMClassifier("."), FPCATransformer(2)],
    expected_failed_checks=lambda estimator: EXPECTED_FAILURES[type(estimator)],
)
def test_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ["check_transformer_get_feature_names_out", "check_get_feature_names_out_error"])
def test_checks_of_names(name):
    getattr(estimator_checks, name)("FPCATransformer", FPCATransformer(2))


@pytest.mark.parametrize(("family", "is_positive"), [("gaussian", False), ("student_t", False), ("gamma", True)])
def test_the_tags_follow_the_family(family, is_positive):
    assert get_tags(GAMRegressor("x", family=family)).target_tags.positive_only == is_positive
