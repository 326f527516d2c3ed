"""`fpca`: one set of components, two levels of them, or those of several columns together."""

from dataclasses import replace
from typing import Any

from funreg._quiet import quiet
from funreg.curves import CurvesDtype, as_curves, is_dask
from funreg.curves.by_id import check_series_ids
from funreg.decompose.by_row import read_groups, read_weights
from funreg.decompose.columns import Columns, is_table, read_table
from funreg.decompose.components import score
from funreg.decompose.estimate import fit_fpca
from funreg.decompose.joint import JointFPCA
from funreg.decompose.joint_estimate import fit_joint
from funreg.decompose.parts import in_parts, weighted_parts
from funreg.decompose.two_level_estimate import fit_two_level
from funreg.decompose.weights import effective
from funreg.designs import Partitions
from funreg.errors import FunregError, FunregTypeError


@quiet
def fpca(
    curves: Any,
    method: str = "auto",
    n_components: int | str | tuple[int | None, int | None] | None = None,
    pve: float = 0.99,
    *,
    scores: str = "auto",
    bandwidth: float | tuple[float | None, float | None] | None = None,
    k: int | None = None,
    grid_size: int | None = None,
    weights: Any = None,
    groups: Any = None,
    scale: bool | None = None,
) -> Any:
    """Functional principal component analysis of dense, gappy or sparse curves.

    Parameters
    ----------
    curves : Curves, Series of curves, 2-D array, or DataFrame of curves
        Empty curves are ignored, and get NaN scores. Of a Dask Series only the scores come to the client. Several
        columns give their joint components (Happ and Greven 2018).
    method : {"auto", "svd", "spline", "pace"}
        "svd" decomposes the sample covariance of complete curves on one grid. "spline" and "pace" separate
        measurement error from the covariance and smooth it, by penalized splines or by local linear fits
        (Yao, Müller and Wang 2005). "auto" takes "svd" for complete curves without noise, else "spline".
    n_components : int or "aic", optional
        The number of components, or "aic" for the pseudo-AIC of Yao, Müller and Wang. With `groups`, one number
        for both levels, or a pair: between and within subjects.
    pve : float
        Without `n_components`, keep the fewest components that explain this share of the variance.
    scores : {"auto", "conditional", "integration"}
        Conditional expectations given each curve's observations, or integrals, which need dense curves.
        "auto" integrates complete curves under "svd", and takes expectations otherwise.
    bandwidth : float or (float, float), optional
        For "pace", the Gaussian kernel's standard deviation for the mean and for the covariance, in the
        positions' units. By default each is cross-validated over whole curves.
    k : int, optional
        For "spline", the number of basis functions along each axis of the covariance.
    grid_size : int, optional
        For irregular curves, the number of positions in the result: by default 51, or 101 for curves of over 20
        points. They are equally spaced unless the times are very uneven. Curves that share a grid keep it.
    weights : array or Series, optional
        How much each curve counts. Their scale changes nothing, and a curve of weight 0 is only scored. With `groups`,
        the curves of a subject share one weight.
    groups : array or Series, optional
        The subject of each curve, for components between and within subjects (Di et al. 2009). Like `weights`, a
        Series is matched with a Series of curves by its index.
    scale : bool, optional
        For several columns, whether to divide each by the root of its total variance. By default they keep their
        units, with a warning if their variances are very unequal.

    Returns
    -------
    FPCA, TwoLevelFPCA or JointFPCA
        The second with `groups`, and the third for several columns.

    Examples
    --------
    >>> import numpy as np
    >>> import funreg as fr
    >>> rng, t = np.random.default_rng(0), np.linspace(0, 1, 50)
    >>> X = rng.normal(size=(200, 2)) * [2, 1] @ [np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)]
    >>> pc = fr.fpca(fr.Curves(X + rng.normal(0, 0.5, X.shape), t))
    >>> pc.method, pc.scores.shape, round(pc.noise_variance, 2)
    ('spline', (200, 2), 0.25)
    """
    options: dict[str, Any] = {"method": method, "n_components": n_components, "pve": pve}
    options |= {"k": k, "grid_size": grid_size}
    if is_dask(curves) and (groups is not None or weights is not None or is_table(curves)):
        raise FunregTypeError(
            "With groups=, weights= or several columns, fpca needs data in memory. Use .compute(), or pass one Dask "
            "Series of curves without those options."
        )
    if is_table(curves):
        if groups is not None:
            raise FunregError(
                "groups= takes one column of curves. Pass one, or leave groups= out for joint components."
            )
        if scores != "auto":
            raise FunregError("Joint scores are integrals of exact curves, and else expectations. Leave scores= out.")
        return _joint(curves, weights, scale=scale, bandwidth=bandwidth, **options)
    if scale is not None:
        raise FunregError("scale= weighs several columns of curves against each other. For one, leave it out.")
    if groups is None and weights is None:
        return fit_fpca(in_parts(curves), scores=scores, bandwidth=bandwidth, **options)

    array = as_curves(curves)
    check_series_ids(curves, str(getattr(curves, "name", None) or "given"))
    weights = None if weights is None else read_weights(weights, curves, len(array))
    if groups is None:
        pc = fit_fpca(weighted_parts(array, weights), scores=scores, bandwidth=bandwidth, **options)
        return pc if len(pc.scores) == len(array) else replace(pc, scores=score(array, pc))
    if bandwidth is not None or scores not in ("auto", "conditional"):
        raise FunregError(
            "Two levels are smoothed by splines, with conditional scores. Leave out bandwidth= and scores=."
        )
    return fit_two_level(array, *read_groups(groups, curves, len(array)), weights, **options)


def _joint(data: Any, weights: Any, **options: Any) -> JointFPCA:
    table = read_table(data)
    names = [name for name, column in table.items() if isinstance(column.dtype, CurvesDtype)]
    if len(names) < 2:
        raise FunregTypeError(
            f"Joint components need a DataFrame with two or more columns of curves, not {len(names)}. Pass one column, "
            "or build curves with Curves.from_wide or from_long."
        )
    if others := [name for name in table if name not in names]:
        raise FunregTypeError(f"The column {others[0]!r} holds no curves. Choose those that do, as in data[{names!r}].")
    if weights is not None:
        weights = effective(read_weights(weights, table, len(table)))
    columns = Columns([table[name].array for name in names], weights)
    return fit_joint(Partitions([columns]), names, **options)
