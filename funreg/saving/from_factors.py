"""The fits of formats 1 and 2, restated term by term for format 3.

Those formats hold all the coefficients in one vector: p shared ones, and then b for each of q levels. They hold a
covariance as K M K', where K = [[head, 0], [border, diag(blocks)]] and M = [[head, border'], [border, diag(blocks)]].
This module does their algebra by itself, so that old files keep their meaning whatever becomes of the engine.
"""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lstsq

from funreg._blas import single_thread
from funreg._resources import check_memory
from funreg._typing import Array
from funreg.saving.schema import Record

STATISTICS = "method", "criterion", "deviance", "scale", "nobs", "sp_uncertainty", "converged", "separated"


class _Parts(NamedTuple):
    """K or M."""

    head: Array
    border: Array
    blocks: Array

    @classmethod
    def of(cls, record: Record) -> "_Parts":
        return cls(record.fields["head"], record.fields["border"], record.fields["blocks"])


class _Place(NamedTuple):
    """Where a term's coefficients were."""

    label: str
    positions: Array
    is_grouped: bool
    n_levels: int  # zero unless it is a random effect


def _require(holds: Any, trouble: str) -> None:
    if not holds:
        raise ValueError(f"the fit has {trouble}")


def _n_levels(term: Record) -> int:
    if term.name == "By":
        return _n_levels(term.fields["term"])
    return len(term.fields["levels"]) if term.name in ("RandomEffect", "Nested") else 0


def _places(fit: dict[str, Any]) -> list[_Place]:
    """Those of the terms, which must fill the vector: the shared ones in order, and then the others level by level."""
    blocks = [block.fields for block in fit["layout"].fields["blocks"]]
    places = [_Place(b["term"].fields["label"], b["index"], b["is_grouped"], _n_levels(b["term"])) for b in blocks]
    _require(all(place.n_levels for place in places if place.is_grouped), "groups without levels")
    order = [place.positions for place in places if not place.is_grouped]
    if grouped := [place.positions.reshape(place.n_levels, -1) for place in places if place.is_grouped]:
        order.append(np.hstack(grouped).ravel())
    _require(np.array_equal(np.concatenate(order), np.arange(len(fit["coef"]))), "coefficients out of order")
    return places


def _n_shared(places: list[_Place]) -> int:
    return sum(len(place.positions) for place in places if not place.is_grouped)


def state_bootstrap(record: Record) -> None:
    fit = record.fields
    places = _places(fit)
    _require(fit["refits"].shape[1] == _n_shared(places), "refits of the wrong size")
    fit["terms"] = []
    for place in places:
        term = {name: fit[name][place.positions] for name in ("coef", "aliased")}
        term["refits"] = fit["refits"][:, [] if place.n_levels else place.positions]
        fit["terms"].append(Record("TermRefits", term))


def state_boosting(record: Record) -> None:
    fit = record.fields
    path = fit["path"].fields
    places = _places(fit)
    _require(len(path["steps"]) == len(places), "a path for other terms")
    draws = fit["draws"].reshape(-1, len(fit["coef"]))
    fit["terms"] = []
    for place, steps, index, df in zip(places, path["steps"], path["index"], path["df"], strict=True):
        own = place.positions
        has_shifts = len(index) > len(own)
        moved = np.append(places[0].positions, own) if has_shifts else own
        _require(np.array_equal(index, moved) and steps.shape[1] == len(moved), "steps of other coefficients")
        term = {"coef": fit["coef"][own], "start": path["start"][own], "df": df.item(), "draws": draws[:, own]}
        term |= {"steps": steps[:, -len(own) :], "shifts": steps[:, : -len(own)] if has_shifts else None}
        fit["terms"].append(Record("TermPath", term))


def state_likelihood(record: Record) -> None:
    fit = record.fields
    estimate = fit["estimate"].fields
    places = _places(fit)
    root = _Parts.of(estimate["root"])
    n_shared, n_levels = _n_shared(places), max(place.n_levels * place.is_grouped for place in places)
    _require((len(root.head), len(root.blocks)) == (n_shared, n_levels), "a covariance of the wrong shape")
    _require(len(estimate["aliased"]) == len(fit["coef"]), "a covariance of the wrong size")
    for one in (estimate["root"], fit["covariance"].fields["root"]):
        _require(one.fields["head"].shape[1] <= n_shared, "a covariance of too high a rank")
    check_memory("The saved fit", n_shared, 6.0 * n_shared * len(fit["coef"]))

    with single_thread(), np.errstate(all="ignore"):
        has_pseudo_t = record.name != "FAMEResults" and fit["cov_type"] in ("bayesian", "frequentist")
        terms = _term_estimates(fit["coef"], estimate, places, has_pseudo_t)
        fit["covariance"] = _covariance(fit["covariance"].fields, places)
    sp = split_by_label(estimate["sp"], fit["sp_labels"], [place.label for place in places])
    fit["terms"] = [Record("TermEstimate", term | {"sp": own}) for term, own in zip(terms, sp, strict=True)]
    fit["statistics"] = Record("Statistics", {name: estimate[name] for name in STATISTICS})


def split_by_label(sp: Array, sp_labels: list[str], labels: list[str]) -> list[Array]:
    """The smoothing parameters of each term, from all of them in the order of the formula, each with its label."""
    runs = [(label, len(list(run))) for label, run in groupby(sp_labels)]
    counts = [runs.pop(0)[1] if runs and runs[0][0] == label else 0 for label in labels]
    _require(not runs and len(sp) == len(sp_labels), "smoothing parameters of other terms")
    return np.split(sp, np.cumsum(counts)[:-1])


def _term_estimates(coef: Array, estimate: dict[str, Any], places: list[_Place], has_pseudo_t: bool) -> list[Any]:
    """With KK' = H⁻¹ and the penalty S, edf and ref_df are the diagonals of I − H⁻¹S and of I − H⁻¹SH⁻¹S."""
    root = _Parts.of(estimate["root"])
    penalty = estimate["penalty"]
    shrinkage = _shrinkage(root, penalty)
    identities = np.eye(len(shrinkage.head)), np.eye(root.blocks.shape[1])
    information = _Parts(identities[0] - shrinkage.head, -shrinkage.border, identities[1] - shrinkage.blocks)
    of_levels = np.sum(root.border**2, axis=2) + np.sum(root.blocks**2, axis=2)
    variances = np.append(np.einsum("ij,ij->i", root.head, root.head), of_levels)
    shares = estimate.get("share", np.ones(len(coef))) * ~estimate["aliased"]
    terms = []
    for place in places:
        own = place.positions
        diagonals = {"edf": variances[own], "ref_df": _of_term(root, shrinkage, place).diagonal(0, 1, 2).ravel()}
        term: dict[str, Any] = {"coef": coef[own], "aliased": estimate["aliased"][own]}
        term |= {name: np.clip(1 - one * penalty[own], 0, 1) * shares[own] for name, one in diagonals.items()}
        term["frequentist"] = _of_term(root, information, place) * estimate["scale"] if has_pseudo_t else None
        terms.append(term)
    return terms


def _shrinkage(root: _Parts, penalty: Array) -> _Parts:
    """K'SK."""
    of_shared, of_levels = np.split(np.sqrt(penalty), [len(root.head)])
    of_levels = of_levels.reshape(*root.blocks.shape[:2], 1)
    head, border, blocks = root.head * of_shared[:, None], root.border * of_levels, root.blocks * of_levels
    corner = head.T @ head + np.tensordot(border, border, ([0, 1], [0, 1]))
    return _Parts(corner, blocks.swapaxes(1, 2) @ border, blocks.swapaxes(1, 2) @ blocks)


def _of_term(root: _Parts, middle: _Parts, place: _Place) -> Array:
    """A term's part of K M K', with a matrix for each level."""
    positions = place.positions.reshape(max(place.n_levels, 1), -1)
    if not place.is_grouped:
        rows = root.head[positions]
        return np.tensordot(rows, middle.head, 1) @ rows.swapaxes(1, 2)
    within = positions[0] - len(root.head)
    rows, own = root.border[:, within], root.blocks[:, within]
    left = np.tensordot(rows, middle.head, 1) + own @ middle.border
    right = rows @ middle.border.swapaxes(1, 2) + own @ middle.blocks
    return left @ rows.swapaxes(1, 2) + right @ own.swapaxes(1, 2)


def _covariance(old: dict[str, Any], places: list[_Place]) -> Record:
    root, middle = _Parts.of(old["root"]), _Parts.of(old["middle"])
    random = [number for number, place in enumerate(places) if place.is_grouped]
    new = {"shared": root.head @ middle.head @ root.head.T, "random": random}
    new["levels"] = _level_errors(root, middle) if random else None
    if (rows := old["with_parameters"]) is not None:
        order = np.concatenate([place.positions for place in places])
        _require(len(rows) > len(order), "a covariance of other parameters")
        new["with_parameters"] = np.vstack([rows[order], rows[len(order) :]])
    return Record("Covariance", old | new)


def _level_errors(root: _Parts, middle: _Parts) -> Record:
    """K's border is the slopes times its head, and its blocks give the remainders."""
    q, b, rank = root.border.shape
    norms = np.where(root.head.any(axis=1), np.linalg.norm(root.head, axis=1), np.inf)
    solution = lstsq(root.head.T / norms, root.border.reshape(q * b, rank).T, cond=1e-13, lapack_driver="gelsy")[0]
    fields = {
        "slopes": (solution.T / norms).reshape(q, b, len(norms)),
        "remainder": root.blocks @ middle.blocks @ root.blocks.swapaxes(1, 2),
        "with_shared": root.blocks @ middle.border @ root.head.T if middle.border.any() else None,
        "given_simulation": _simulation(root, middle),
    }
    return Record("LevelErrors", fields)


def _simulation(root: _Parts, middle: _Parts) -> Record | None:
    """The draws behind a random effect's simultaneous band, or None if the fit could give none.

    They were K times a Cholesky factor of M that takes the levels first. M's diagonal was raised until it had one.
    """
    diagonals = middle.head.diagonal(), middle.blocks.diagonal(0, 1, 2)
    floor = 1e-3 * np.append(*diagonals).max()
    for extra in 1e-9 * 4.0 ** np.arange(20):
        of_head, of_blocks = (extra * (diagonal + floor) + 1e-300 for diagonal in diagonals)
        try:
            own = np.linalg.cholesky(middle.blocks + of_blocks[:, :, None] * np.eye(of_blocks.shape[1]))
            cross = np.linalg.solve(own, middle.border)
            common = np.linalg.cholesky(middle.head + np.diag(of_head) - np.tensordot(cross, cross, ([0, 1], [0, 1])))
        except np.linalg.LinAlgError:
            continue
        loadings = {"shared": root.head @ common, "cross": cross @ root.head.T if cross.any() else None}
        return Record("Simulation", loadings | {"own": root.blocks @ own})
    return None
