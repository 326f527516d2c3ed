"""`index`: the coordinates of curves and scalars in which `fame` looks for directions."""

from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.bases import Basis, BasisSpec
from funreg.bases.piecewise import Piecewise
from funreg.curves import quadrature_weights
from funreg.decompose import Subjects
from funreg.decompose.conditional import Conditional
from funreg.errors import FunregError, check_choice, check_integer, plural
from funreg.terms.base import register
from funreg.terms.frame import Frame, Table, Variable


class Coordinates(NamedTuple):
    """A row for each subject, and the covariance of its error if the curves were measured with noise."""

    values: Array
    errors: Array | None


@dataclass(eq=False)
class CurveInput:
    """One curve's integrals against a spline basis that is orthonormal, with a diagonal penalty ∫β''²."""

    variable: Variable
    grid: Array
    basis: Basis
    noisy: Conditional | None  # the model of the noise-free curves, if they were measured with noise

    @classmethod
    def learn(cls, table: Table, variable: Variable, spec: BasisSpec) -> Self:
        name = f"the positions of {variable.name}"
        filler = table.fillers[variable.expression]
        basis = _orthonormal(spec.build(filler.grid, name), filler.grid)
        return cls(variable, filler.grid, basis, filler.noisy if variable.kind == "denoised" else None)

    @property
    def kernel(self) -> Array:
        return quadrature_weights(self.grid)[:, None] * self.basis(self.grid)

    def read(self, frame: Frame) -> Coordinates:
        """With noise, the mean and covariance of the integrals given each curve's own observations."""
        if self.noisy is None:
            return Coordinates(frame[self.variable] @ self.kernel, None)
        curves = frame[replace(self.variable, kind="observed")]
        process = self.noisy.process
        errors = np.zeros((len(frame), self.basis.size, self.basis.size))
        loadings = self.kernel.T @ process.loadings
        for evidence in process.evidence(curves):
            errors[evidence.rows] = loadings @ evidence.covariance(process.nugget) @ loadings.T
        is_filled = self.variable.is_filled  # which it is not in a file of format 1
        values = frame[self.variable] if is_filled else self.noisy.expected(Subjects.plain(curves), self.grid)
        return Coordinates(values @ self.kernel, errors)


def _orthonormal(basis: Basis, grid: Array) -> Basis:
    assert isinstance(basis, Piecewise)
    values = basis(grid)
    free = int((basis.penalty == 0).sum())
    gram = values.T @ (quadrature_weights(grid)[:, None] * values)
    change = np.linalg.inv(np.linalg.cholesky(gram + 1e-10 * gram.max() * np.eye(len(gram)))).T
    _, singular, right = np.linalg.svd(basis.roughness_root() @ change[:, free:], full_matrices=False)
    change[:, free:] = change[:, free:] @ right[::-1].T
    change *= np.where(np.exp(np.linspace(0, 3, len(grid))) @ values @ change < 0, -1, 1)
    return basis.combined(change, np.append(np.zeros(free), (singular[::-1] / singular[-1]) ** 2))


@dataclass(eq=False)
class Projection:
    """What the indices of one `index(...)` share. An index is (raw − centre) @ loading @ direction.

    The raw coordinates are the integrals of each curve, then the scalars. `loading` frees them of units, makes
    the penalty diagonal, and leaves out what neither the data nor the penalty identify.
    """

    label: str
    curves: list[CurveInput]
    scalars: list[Variable]
    r: int | None  # None if it is chosen stepwise
    link_spec: BasisSpec
    scale: str
    centre: Array
    loading: Array
    penalty: Array
    covariance: Array  # of the coordinates
    components: Array  # the joint principal components of the curves, as columns of raw coordinates
    variances: Array  # of their scores
    aliased: int

    @property
    def variables(self) -> list[Variable]:
        return [*(curve.variable for curve in self.curves), *self.scalars]

    @property
    def spans(self) -> dict[str, slice]:
        """The raw coordinates of each variable."""
        sizes = [*(curve.basis.size for curve in self.curves), *[1] * len(self.scalars)]
        ends = np.cumsum(sizes).tolist()
        return {v.name: slice(end - size, end) for v, size, end in zip(self.variables, sizes, ends, strict=True)}

    @property
    def rank(self) -> int:
        """The number of uncorrelated indices that the data allow."""
        values = np.linalg.eigvalsh(self.covariance)
        return int((values > 1e-8 * values[-1]).sum())

    def raw(self, frame: Frame) -> Array:
        return _raw(frame, self.curves, self.scalars)[0]

    def read(self, frame: Frame) -> Coordinates:
        raw, raw_errors = _raw(frame, self.curves, self.scalars)
        parts = [
            (self.loading[span], e) for span, e in zip(self.spans.values(), raw_errors, strict=False) if e is not None
        ]
        errors = np.sum([loading.T @ e @ loading for loading, e in parts], axis=0) if parts else None
        return Coordinates((raw - self.centre) @ self.loading, errors)


def _raw(frame: Frame, curves: list[CurveInput], scalars: list[Variable]) -> tuple[Array, list[Array | None]]:
    parts = [curve.read(frame) for curve in curves]
    raw = np.column_stack([*(part.values for part in parts), *(frame[z] for z in scalars)])
    return raw, [part.errors for part in parts]


def learn_projection(
    table: Table,
    label: str,
    *x: Variable,
    r: int | str = 1,
    k: int | None = None,
    penalty: str = "roughness",
    noise: bool = False,
    bs: str = "ps",
    period: float | None = None,
    k_link: int = 10,
    scale: str = "auto",
) -> Projection:
    """Σₖ fₖ(∫ X βₖ). See `fame` for the options."""
    check_choice("penalty", penalty, ("roughness", "variance"))
    check_choice("scale", scale, ("auto", "integral", "variance"))
    count = None if isinstance(r, str) and check_choice("r", r, ["auto"]) else check_integer("r", r)
    spec = BasisSpec(check_choice("basis (bs)", bs, ("ps", "cr", "cp", "cc")), k, default_k=15, period=period)
    if len(set(x)) < len(x):
        raise FunregError("Each variable may appear only once.")
    curves = [CurveInput.learn(table, variable, spec) for variable in x if variable.kind != "number"]
    scalars = [variable for variable in x if variable.kind == "number"]
    if not curves and (len(x) == 1 or noise or penalty == "variance"):
        raise FunregError(f"{x[0].name} holds single values, not curves. Use s({x[0].name}), or add a curve.")
    if scale == "integral" and len(x) > 1:
        raise FunregError("scale='integral' needs an index of one curve alone. Leave it out.")
    sizes = [*(curve.basis.size for curve in curves), *[1] * len(scalars)]
    check_memory(label, sum(sizes), table.size * sum(sizes) * (6.0 + 3 * noise * sum(sizes)))

    raw = np.vstack([values for values, _ in table.frames.collect(_raw, curves, scalars)])
    centre = raw.mean(axis=0)
    covariance = (raw - centre).T @ (raw - centre) / len(raw)
    starts = np.cumsum(sizes) - sizes
    spread = np.sqrt(np.add.reduceat(covariance.diagonal(), starts))
    for variable, is_constant in zip(
        [*(curve.variable for curve in curves), *scalars],
        spread <= 1e-12 * np.add.reduceat(np.abs(centre), starts),
        strict=True,
    ):
        if is_constant:
            raise FunregError(f"{variable.name} is the same in every row. Leave it out.")
    variances, components = _principal_components(covariance, curves)
    if penalty == "variance":
        loading = block_diag(
            components[: len(centre) - len(scalars)] / variances.sum() ** 0.5, *1 / spread[len(curves) :]
        )
        diagonal = np.append(variances[0] / variances, np.zeros(len(scalars)))
    else:
        loading = np.diag(1 / np.repeat(spread, sizes))
        diagonal = np.concatenate([*(curve.basis.penalty for curve in curves), np.zeros(len(scalars))])
    kept = _identified(loading.T @ covariance @ loading, diagonal)
    loading = loading[:, kept]
    projection = Projection(
        label=label,
        curves=curves,
        scalars=scalars,
        r=count,
        link_spec=BasisSpec("ps", default_k=check_integer("k_link", k_link, 4)),
        scale="variance" if len(x) > 1 else scale,
        centre=centre,
        loading=loading,
        penalty=diagonal[kept],
        covariance=loading.T @ covariance @ loading,
        components=components,
        variances=variances,
        aliased=int((~kept).sum()),
    )
    if (count or 1) > projection.rank:
        raise FunregError(f"r={r}, but the data vary in only {plural(projection.rank, 'direction')}. Lower r.")
    return projection


def _principal_components(covariance: Array, curves: list[CurveInput]) -> tuple[Array, Array]:
    """The components with positive variance, largest first, each signed to be positive on the whole."""
    if not curves:
        return np.empty(0), np.empty((len(covariance), 0))
    tilt = np.concatenate([(1 + 1e-3 / np.linspace(1.1, 0.1, len(c.grid))) @ c.kernel for c in curves])
    values, vectors = np.linalg.eigh(covariance[: len(tilt), : len(tilt)])
    kept = np.flatnonzero(values > 1e-9 * values[-1])[::-1]
    vectors = vectors[:, kept] * np.where(tilt @ vectors[:, kept] < 0, -1, 1)
    return values[kept], np.pad(vectors, ((0, len(covariance) - len(tilt)), (0, 0)))


def _identified(covariance: Array, penalty: Array) -> Array:
    """False for each unpenalized coordinate that is constant, or that earlier ones span."""
    kept = np.ones(len(penalty), dtype=bool)
    residual = covariance.copy()
    for j in np.flatnonzero(penalty == 0):
        kept[j] = residual[j, j] > 1e-10
        if kept[j]:
            residual -= np.outer(residual[j], residual[j]) / residual[j, j]
    return kept


@register("index", x="any")
@wraps(learn_projection)
def index(table: Table, label: str, *x: Variable, **options: Any) -> Any:
    raise FunregError("index() belongs to fr.fame, which estimates its direction. Use that, or lf() or af() here.")
