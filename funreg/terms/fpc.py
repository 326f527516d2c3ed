"""`fpc`: regression on principal component scores, of one curve, of one of its two levels, or of several curves."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.curves import concatenate_curves
from funreg.decompose import FPCA, fit_fpca
from funreg.decompose.columns import Columns
from funreg.decompose.joint_estimate import fit_joint
from funreg.decompose.two_level_estimate import fit_two_level
from funreg.errors import FunregError, check_choice, check_integer
from funreg.terms.base import Term, margin_specs, register
from funreg.terms.frame import Frame, Table, Variable
from funreg.terms.joint_scores import JointLinearScores, JointSmoothScores
from funreg.terms.levels import level_codes
from funreg.terms.scores import LinearScores, SmoothScores
from funreg.terms.smooth import centred


@register("fpc", X="curves", groups="factor")
def fpc(
    table: Table,
    label: str,
    *X: Variable,
    n_components: Any = None,
    pve: float = 0.99,
    effect: str = "linear",
    method: str = "auto",
    k: int | None = None,
    bs: str = "tp",
    noise: bool = False,
    groups: Variable | None = None,
    level: str | None = None,
    scale: bool | None = None,
) -> list[Term]:
    """Σ bₖ ξₖ, or with `effect="smooth"` Σ fₖ(ξₖ), where `k` and `bs` describe each fₖ."""
    check_choice("effect", effect, ("linear", "smooth"))
    _check_kind(X, groups, level, scale)
    if effect == "linear" and k is not None:
        raise FunregError("k= sizes the smooths of effect='smooth'. Use n_components= for the components.")
    options = {"method": "spline" if noise and method == "auto" else method, "n_components": n_components, "pve": pve}
    observed = [replace(curves, kind="observed") for curves in X]
    # The components' own scores serve, unless the filled curves know more: the covariates, or that there is noise.
    is_filled = groups is None and (noise or any(table.fillers[curves.expression].has_covariates for curves in X))
    grids = [table.grid(curves) for curves in X] if is_filled else None
    shared: dict[str, Any] = {"label": label, "variables": list(X) if is_filled else observed}
    shared["is_automatic"] = n_components is None
    if len(X) > 1:
        columns = table.frames.map(_columns, observed)
        shared["fpca"] = fit_joint(columns, [curves.name for curves in X], scale=scale, with_scores=False, **options)
        shared["filled_grids"] = grids
    elif groups is not None and level is not None:
        shared["fpca"] = _one_level(table, observed[0], groups, level, options)
        shared["label"] = re.sub(r"#\d+$", "", label) + f":{level}"
    else:
        shared["fpca"] = fit_fpca(table.frames.map(Frame.__getitem__, observed[0]), with_scores=False, **options)
        shared["grid"] = grids[0] if grids else None

    linear_kind, smooth_kind = (JointLinearScores, JointSmoothScores) if len(X) > 1 else (LinearScores, SmoothScores)
    linear = linear_kind(**shared, penalties=np.empty((0, shared["fpca"].n_components)), along=table.along)
    if effect == "linear":
        return [linear]
    (spec,) = margin_specs(1, 10, k=k, bs=bs)
    bases = _score_bases(table, linear, spec)
    return [smooth_kind(**shared, penalties=block_diag(*(basis.penalty for basis in bases)), bases=bases)]


def _check_kind(X: tuple[Variable, ...], groups: Variable | None, level: Any, scale: Any) -> None:
    if len(set(X)) < len(X):
        raise FunregError("The same curves come twice. Name each once.")
    if len(X) > 1 and groups is not None:
        raise FunregError("groups= takes one column of curves. Give each its own fpc(), or leave groups= out.")
    if len(X) == 1 and scale is not None:
        raise FunregError("scale= weighs several curves against each other, as in fpc(X, W). For one, leave it out.")
    if (groups is None) != (level is None):
        raise FunregError("groups= and level= go together, as in fpc(X, groups=subject, level='between') or 'within'.")
    if level is not None:
        check_choice("level", level, ("between", "within"))


def _columns(frame: Frame, variables: list[Variable]) -> Columns:
    return Columns([frame[X] for X in variables])


def _one_level(table: Table, X: Variable, groups: Variable, level: str, options: dict[str, Any]) -> FPCA:
    """Its `transform` gives the expected scores given each row's own curve, so new data need no groups."""
    if table.frames.is_remote:
        raise FunregError(
            "groups= needs all of a subject's curves together, so the data must be in memory. Use .compute()."
        )
    subjects = table.levels(groups)
    assert subjects is not None
    codes = np.concatenate(table.frames.collect(_codes, groups, subjects))
    curves = concatenate_curves(table.frames.collect(Frame.__getitem__, X))
    count = None if options["n_components"] is None else check_integer("n_components", options["n_components"])
    options = options | {"n_components": (count, None) if level == "between" else (None, count)}
    pc = getattr(fit_two_level(curves, codes, subjects, **options), level)
    return replace(pc, scores=pc.scores[:0])


def _codes(frame: Frame, groups: Variable, subjects: list[Any]) -> Array:
    return level_codes(frame[groups], subjects, groups.name)


def _score_bases(table: Table, term: LinearScores | JointLinearScores, spec: BasisSpec) -> list[Basis]:
    """A centred basis over each standardised score."""
    kept: Any = table.frames.map(_standard_scores, term).kept()
    scores = replace(table, frames=kept)
    name = f"a score of {' and '.join(X.name for X in term.variables)}"
    bases = []
    for j, mean in enumerate(scores.average(np.sum, 0)):
        basis = spec.build(scores.distinct(np.take, j, 1), name, table.is_along_response, mean)
        bases.append(centred(basis, scores.average(_basis_sums, j, basis)))
    return bases


def _standard_scores(frame: Frame, term: LinearScores | JointLinearScores) -> Array:
    return term.standard_scores(frame)


def _basis_sums(scores: Array, column: int, basis: Basis) -> Array:
    return basis(scores[:, column]).sum(axis=0)
