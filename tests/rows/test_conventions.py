"""Arguments on their way through scikit-learn, imbalanced-learn, pandas and a log."""

import json

import numpy as np
import pandas as pd
import pytest
import sklearn
from imblearn.pipeline import make_pipeline
from selecting import selector, stream
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

import torch_boost as tb

X, Y = np.random.default_rng(0).normal(size=(90, 3)), np.arange(90) % 3
NAMES = [f"n{i}" for i in range(90)]

TAKES_ANYTHING = "transform takes anything with as many rows as X, such as y, and reads no value"
DROPS_ROWS = "transform returns the chosen rows of the fitted data, and not a row for each row"
LABELS_ARE_PLACES = "predict numbers the picks by position, which the check shuffles"
EXPECTED_FAILURES = {
    "check_n_features_in_after_fitting": TAKES_ANYTHING,
    "check_estimators_nan_inf": TAKES_ANYTHING,
    "check_fit2d_predict1d": TAKES_ANYTHING,
    "check_transformer_general": DROPS_ROWS,
    "check_transformer_data_not_an_array": DROPS_ROWS,
    "check_methods_sample_order_invariance": DROPS_ROWS,
    "check_methods_subset_invariance": DROPS_ROWS,
    "check_fit_idempotent": DROPS_ROWS,
    "check_sample_weight_equivalence_on_dense_data": LABELS_ARE_PLACES,
    "check_sample_weight_equivalence_on_sparse_data": LABELS_ARE_PLACES,
}


def test_scikit_learns_checks_pass_but_for_the_expected():
    results = check_estimator(
        selector(3, effort=0), expected_failed_checks=EXPECTED_FAILURES, on_skip=None
    )
    failed = {result["check_name"] for result in results if result["status"] == "xfail"}
    assert failed == set(EXPECTED_FAILURES)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 10),
        ({"per_class": 5}, 15),
        ({"per_class": {0: 1, 1: 7, 2: 4}}, 12),
        ({"fraction": 0.2}, 18),
        ({"budget": 10, "per_class": 5}, 10),
    ],
)
def test_logged_parameters_rebuild_the_selector(options, count):
    first = selector(**options)
    logged = json.loads(json.dumps(first.get_params()))
    for second in (tb.SubsetSelector(**logged), selector(3).set_params(**logged)):
        assert second.fit(X, Y).indices_.tolist() == first.fit(X, Y).indices_.tolist()
        assert len(second.indices_) == count


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("costs", 1 + 9 * (X[:, 0] > -1)),
        ("sample_weight", np.exp(3 * X[:, 0])),
        ("include", [0, 1]),
    ],
)
def test_routed_arguments_reach_a_sampler_step(name, value):
    expected = selector(9, per_class=3).fit(X, Y, **{name: value}).indices_.tolist()
    with sklearn.config_context(enable_metadata_routing=True):
        step = selector(9, per_class=3).set_fit_request(**{name: True})
        classifier = LogisticRegression().set_fit_request(sample_weight=False)
        pipeline = make_pipeline(step, classifier).fit(X, Y, **{name: value})
    assert pipeline[0].indices_.tolist() == expected != step.fit(X, Y).indices_.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "include",
    [
        [4, 70],
        ["n70", "n4"],
        {"n70": True, "n5": False, "n4": True},
        np.isin(np.arange(90), [4, 70]),
        pd.Series(np.isin(np.arange(90), [4, 70]), NAMES).sort_index(),
    ],
)
def test_include_by_position_label_or_mask(include):
    assert selector(2).fit(pd.DataFrame(X, NAMES), include=include).indices_.tolist() == [4, 70]


def test_only_integers_are_in_doubt_on_a_shuffled_table(recwarn):
    table = pd.DataFrame(X).iloc[::-1]
    shuffled_again = pd.Series(np.arange(90) < 2).sample(frac=1, random_state=0)
    for mask in (table.index < 2, list(table.index < 2), shuffled_again):
        assert selector(2).fit(table, include=mask).indices_.tolist() == [88, 89]
    assert not recwarn
    with pytest.warns(UserWarning, match="read as positions.*X.index.isin"):
        assert selector(2).fit(table, include=[0, 1]).indices_.tolist() == [0, 1]


@pytest.mark.parametrize("view", [np.s_[::-1], np.s_[:, ::-1], np.s_[::-2, ::2]])
@pytest.mark.parametrize("objective", ["facility_location", "k_center"])
def test_a_view_is_as_good_as_its_copy(view, objective):
    def answers(rows):
        found = selector(4, objective=objective).fit(rows, given=rows[:1])
        streamed = stream(selector(4, objective=objective), rows)
        return [*found.indices_, *found.predict(rows), *found.predict(rows[:1]), *streamed.indices_]

    assert answers(X[view]) == answers(X[view].copy())
