import dataclasses
import hashlib
import json
from functools import cached_property

import numpy as np
import pytest

import funreg as fr
from funreg.engine import Estimate
from funreg.inference import Covariance
from funreg.saving import by_term, classes, format1, format2, format3
from funreg.saving.changes import Changes
from funreg.saving.schema import Checker, Record, Schema
from tests.saving.editing import Parts, npy
from tests.saving.samples import KINDS, SMALL, samples_of

FORMAT_2 = format2.CHANGES.schema
SCHEMA = format3.CHANGES.schema
DATACLASSES = [name for name, kind in classes._CLASSES.items() if dataclasses.is_dataclass(kind)]
NEEDED_ONLY_WITH_THE_DATA = {"ridges", "stages", "reliance", "averaged_covariance", "given_draws"}
NEEDED_ONLY_WITH_THE_DATA |= {"correlation", "independent", "has_implied_clusters", "optimum", "spread"}
NEEDED_ONLY_WITH_THE_DATA |= {"completion", "band_penalty", "is_open"}
NEEDED_ONLY_WITH_THE_DATA |= {"white_information", "doubt", "_refit", "random_variances", "allows_for_variances"}
SET_BY_THE_LAYOUT = {"Block": {"index", "is_grouped"}}


@pytest.mark.parametrize(
    ("records", "types", "digest"),
    [(format1.RECORDS, format1.TYPES, "a787c802ea554d82"), (FORMAT_2.records, FORMAT_2.types, "ad585d9433cbb404")],
    ids=["1", "2"],
)
def test_a_released_format_never_changes(records, types, digest):
    """If this fails, state the change in a new format, as differences from the last."""
    assert hashlib.sha256(json.dumps([records, types]).encode()).hexdigest()[:16] == digest


def test_every_record_has_a_class():
    assert set(SCHEMA.records) == {*classes._CLASSES, *by_term.PARTS, "Family"}


@pytest.mark.parametrize("name", DATACLASSES)
def test_a_dataclass_has_the_fields_of_its_record(name):
    """If this fails, state the change in a new format: see docs/saving.md."""
    kind = classes._CLASSES[name]
    saved = {field for field in SCHEMA.records[name] if not SCHEMA.may_omit(name, field)}
    assert (
        saved | SET_BY_THE_LAYOUT.get(name, set())
        == {field.name for field in dataclasses.fields(kind)} - NEEDED_ONLY_WITH_THE_DATA
    )


@pytest.mark.parametrize(("part", "kind"), [("estimate", Estimate), ("covariance", Covariance)])
def test_a_loaded_estimate_and_its_covariance_have_every_field(part, kind):
    """If this fails, add the field to Statistics, TermEstimate or Covariance: see docs/saving.md."""
    loaded = getattr(fr.load(samples_of(1) / "gam.funreg")._fit, part)
    assert {field.name for field in dataclasses.fields(kind)} - NEEDED_ONLY_WITH_THE_DATA <= set(vars(loaded))


@pytest.mark.filterwarnings("ignore::funreg.FunregWarning")
@pytest.mark.parametrize("kind", ["gam", "bootstrap", "boost", "fam", "fame", "kernel"])
def test_a_loaded_fit_has_every_attribute_of_a_new_one(kind, tmp_path):
    """If this fails, state the change in a new format: see docs/saving.md."""
    result = KINDS[kind](SMALL)
    fit = result._fit
    result.save(tmp_path / "fit.funreg")
    lazy = {name for name in vars(fit) if isinstance(getattr(type(fit), name, None), cached_property)}
    assert set(vars(fit)) - lazy - NEEDED_ONLY_WITH_THE_DATA <= set(vars(fr.load(tmp_path / "fit.funreg")._fit))


def test_changes_upgrade_older_records():
    older = Schema({"Leaf": {"size": "count", "colour": "text"}, "Tree": {"leaves": "list[Leaf]"}}, {})
    changes = Changes(older)
    changes.add_field("Leaf", "veins", "list[number]", default=[])
    changes.rename_field("Leaf", "size", "area")
    changes.drop_field("Leaf", "colour")
    changes.rename_record("Leaf", "Needle")
    changes.add_record("Trunk", {"girth": "positive"})
    changes.set_type("Tree", "trunk", "Trunk")

    @changes.upgrade("Tree")
    def _(tree):
        tree.fields["trunk"] = Record("Trunk", {"girth": sum(leaf.fields["area"] for leaf in tree.fields["leaves"])})

    changes.add_field("Trunk", "is_hollow", "bool", default=False)
    leaves = [Record("Leaf", {"size": size, "colour": "green"}) for size in (2, 3)]
    tree = Record("Tree", {"leaves": leaves})
    Checker(older).check_record(tree)
    changes.apply([*leaves, tree])
    Checker(changes.schema).check_record(tree)
    assert (leaves[0].name, leaves[0].fields) == ("Needle", {"area": 2, "veins": []})
    assert leaves[0].fields["veins"] is not leaves[1].fields["veins"]
    assert tree.fields["trunk"].fields == {"girth": 5, "is_hollow": False}
    assert older.records["Leaf"] == {"size": "count", "colour": "text"}


@pytest.mark.parametrize(
    ("notation", "right", "wrong"),
    [
        ("count", 0, True),
        ("number", float("nan"), 10**400),
        ("positive", 2, float("inf")),
        ("label", (1, "a"), ([1],)),
        ("data", {"a": [1]}, {"a": [Record("Leaf", {})]}),
        ("'a' | None", None, "b"),
        ("float[n, n]", np.eye(2), np.ones((2, 3))),
        ("float[n]", np.ones(1), np.ones(0)),
        ("float[n_]", np.ones(0), np.ones(0, dtype=complex)),
        ("grid[j]", np.arange(2.0), np.zeros(2)),
        ("tuple[count[n], list[text, 2 * n + 1]]", (1, ["a"] * 3), (1, ["a"] * 2)),
        ("tuple[tuple[count[n], text] | data, count[n]]", ((1, 1), 2), ((1, "a"), 2)),
        ("tuple[text, count, ...]", ("a", 1, 2), ("a", 1, "b")),
        ("{'a': count}", {"a": 1}, {"a": 1, "b": 2}),
    ],
)
def test_the_notation(notation, right, wrong):
    checker = Checker(Schema({}, {}))
    checker.check(right, notation, "it")
    with pytest.raises(ValueError, match="it is not"):
        checker.check(wrong, notation, "it")


def labelled(label):
    return {"series": [{"objects": [[1.0]]}, {"index": [[label], None]}, None]}


@pytest.mark.parametrize(
    ("kind", "record", "field", "value", "reason"),
    [
        ("gam", "Block", "along", {"ufunc": ["exp"]}, r"Block\.along is not"),
        ("gam", "GAMResults", "cov_type", "__class__", r"GAMResults\.cov_type is not"),
        ("gam", "Family", "link", "eval", r"Family\.link is not"),
        ("gam", "Scope", "modules", {"dict": [["np", "this"]]}, r"Scope\.modules is not"),
        ("gam", "Family", "fpca", None, "Family has no field 'fpca'"),
        ("gam", "GAMResults", "predict", {"ufunc": ["exp"]}, "GAMResults has no field 'predict'"),
        ("gam", "GAMResults", "_layout", {"object": -1}, "has no meaning"),
        ("gam", "GAMResults", "_layout", {"object": 0}, r"GAMResults\._layout is not"),
        ("gam", "By", "level", 5, "a level beyond"),
        ("gam", "Parametric", "start", 10**12, "beyond its ordinary columns"),
        ("gam", "GAMResults", "fittedvalues", labelled({"timestamp": ["now", None]}), "not a time"),
        ("gam", "Axis", "values", [{"timestamp": ["2020-01-01T00:00+00:00", "dateutil/a"]}], "not a time zone"),
        ("gam", "Axis", "values", [{"timestamp": ["2020-01-01T00:00+00:00", "../a"]}], "not a time zone"),
        ("gam", "Axis", "values", [{"period": [1, "1h" * 50]}], "not a frequency"),
        ("gam", "Axis", "values", [{"decimal": ["1E+999999999"]}], "not a decimal"),
        ("gam", "Scope", "captured", {"dict": [["f", {"ufunc": ["load"]}]]}, "not a NumPy ufunc"),
        ("gam", "GAMResults", "_rows", -1, r"GAMResults\._rows is not"),
        ("fam", "FAMResults", "nobs", 10**12, r"FAMResults\.nobs is not"),
        ("kernel", "KernelResults", "_settings", {"dict": []}, r"KernelResults\._settings is not"),
    ],
)
def test_a_field_holds_only_what_the_format_says(kind, record, field, value, reason, tmp_path):
    parts = Parts.of(kind)
    parts.fields(record)[field] = value
    with pytest.raises(fr.FunregError, match=f"damaged.*{reason}"):
        fr.load(parts.write(tmp_path / "edited.funreg"))


@pytest.mark.parametrize(
    ("kind", "record", "field", "edit", "reason"),
    [
        ("gam", "GAMResults", "_coef", lambda coef: coef[:-1], "GAMResults"),
        ("gam", "GAMResults", "_coef", lambda coef: coef.astype(complex), "_coef is not"),
        ("gam", "Block", "index", lambda index: index[::-1], "out of order"),
        ("gam", "Piecewise", "breaks", lambda breaks: breaks[::-1], "out of order"),
        ("gam", "Filler", "grid", lambda grid: grid[1:], "two grids"),
        ("gam", "Estimate", "aliased", lambda mask: (mask + np.uint8(2)).view(bool), "booleans"),
        ("boost", "Path", "chosen", lambda chosen: chosen + 10**12, "a choice beyond"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(kind, record, field, edit, reason, tmp_path):
    parts = Parts.of(kind)
    fields = parts.fields(record)
    fields[field] = parts.add(edit(parts.array(fields[field])))
    with pytest.raises(fr.FunregError, match=f"damaged.*{reason}"):
        fr.load(parts.write(tmp_path / "edited.funreg"))


@pytest.mark.parametrize(
    ("kind", "record", "field", "edit", "reason"),
    [
        ("mixed", "GAMResults", "terms", lambda terms: terms[::-1], "the wrong number of coefficients"),
        ("mixed", "Covariance", "random", lambda random: random[:1], "by other levels"),
        ("mixed", "Covariance", "levels", lambda levels: None, "by other levels"),
        ("mixed", "TermEstimate", "frequentist", lambda matrices: None, "a frequentist covariance"),
        ("mixed", "Statistics", "method", lambda method: "guess", r"Statistics\.method is not"),
        ("ordinal", "Covariance", "with_parameters", lambda matrix: None, "of other parameters"),
        ("bootstrap", "Bootstrap", "terms", lambda terms: terms[1:], "the wrong number of coefficients"),
        ("boost", "BoostResults", "terms", lambda terms: terms[1:], "the wrong number of coefficients"),
    ],
)
def test_terms_that_do_not_fit_are_refused(kind, record, field, edit, reason, tmp_path):
    parts = Parts(samples_of(3) / f"{kind}.funreg")
    fields = parts.fields(record)
    fields[field] = edit(fields[field])
    with pytest.raises(fr.FunregError, match=f"damaged.*{reason}"):
        fr.load(parts.write(tmp_path / "edited.funreg"))


def test_held_out_observations_need_weights(tmp_path):
    parts = Parts.of("cross_validation")
    columns = parts.fields("CrossValidation")["_points"]["frame"]
    columns[-2] = parts.add(0 * parts.array(columns[-2]))
    with pytest.raises(fr.FunregError, match="without weight"):
        fr.load(parts.write(tmp_path / "edited.funreg"))


def test_a_file_from_a_big_endian_machine(tmp_path):
    parts = Parts.of("gam")
    new = SMALL.head(4)
    expected = fr.load(parts.write(tmp_path / "little.funreg")).predict(new)
    for number in range(len(parts.members)):
        array = parts.array({"array": number})
        parts.members[f"arrays/{number}.npy"] = npy(array.astype(array.dtype.newbyteorder(">")))
    np.testing.assert_array_equal(fr.load(parts.write(tmp_path / "big.funreg")).predict(new), expected)
