import pytest

from funreg.curves.spelling import near_duplicates


@pytest.mark.parametrize(
    "twins",
    [
        *[("Café", odd) for odd in ["Café ", "CAFÉ", "Café.", "Cafe\u0301", "Ca\u200bfé", "\ufeffCafé", "'Café'"]],
        *[("New York", odd) for odd in ["NewYork", "New  York", "new_york", "New-York", "New\xa0York", "New York,"]],
        ("St. Mary's", "St Mary\u2019s"),
        ("Straße", "STRASSE"),
        ("site 1", "Site-1"),
        ("No. 5", "No.5"),
        ("18-25", "18 \u2013 25"),
        ("1, 2", "1,2"),
        ("-1", "\u22121"),
        ("< 5", "<5"),
        ("A +", "a+"),
        (1, "1"),
        (1.0, "1"),
        (True, "TRUE"),
    ],
)
def test_one_label_typed_in_two_ways(twins):
    assert near_duplicates(["other", *twins]) == twins


@pytest.mark.parametrize(
    "labels",
    [
        ["A+", "A-", "A", "A*", "A'"],
        ["1.5", "15", "1,5", "1 5", "1/5", "1:5", "1-5", ".15"],
        ["-1", "1", "+1", "x_-1", "x_1"],
        ["<5", ">5", "5", "<=5", "5+", "5%", "$5"],
        ["1-12", "11-2", "1_12", "11_2", "112"],
        ["C", "C++", "C#"],
        ["ER-/PR+", "ER+/PR-", "ER-/PR-", "ER/PR"],
        ["(0, 1]", "[0, 1)", (1, 12), (11, 2)],
        ["?", ".", "-", ""],
        ["1.1", "1.10"],
        [10**17, 10**17 + 1],
        ["same", "same"],
    ],
)
def test_labels_that_differ(labels):
    assert near_duplicates(labels) is None
