"""Two-level, joint and weighted principal components: the figures of docs/fpca.md.

Repeated brain scans are split into what differs between people and between one person's visits. The hip and the knee of
walking children are decomposed together. Boys and girls of a growth study are weighted to count equally. Last, a
simulation measures the bias of the two levels' eigenvalues.
"""

import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr

BETWEEN = np.array([1, 0.5, 0.25, 0.125])
WITHIN = np.array([0.8, 0.4, 0.2, 0.1])
DESIGNS = [("dense", 0.0), ("dense", 0.5), ("gappy", 0.5), ("sparse", 0.0), ("sparse", 0.5)]


def simulate(rng: np.random.Generator, n: int, design: str, noise: float) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """Curves, their subjects, and the eigenvalues of the true scores' covariance at each level.

    The levels are not orthogonal: they have one function in common, and others overlap.
    """
    subject = np.repeat(np.arange(n), rng.integers(1, 6, n))
    u = rng.normal(size=(n, 4)) * np.sqrt(BETWEEN)
    v = rng.normal(size=(len(subject), 4)) * np.sqrt(WITHIN)
    sizes = rng.integers(4, 9, len(subject)) if design == "sparse" else 41
    rows = np.repeat(np.arange(len(subject)), sizes)
    t = rng.random(len(rows)) if design == "sparse" else np.tile(np.linspace(0, 1, 41), len(subject))
    cosines = np.cos(np.pi * np.outer(t, range(4))) * np.sqrt([1, 2, 2, 2])
    waves = np.sqrt(2) * np.column_stack([f(2 * np.pi * j * t) for j in (1, 2) for f in (np.sin, np.cos)])
    values = np.sum(cosines * u[subject[rows]] + waves * v[rows], axis=1) + noise * rng.normal(size=len(t))
    if design == "gappy":  # each curve lacks a quarter of the domain
        values[(t - rng.random(len(subject))[rows]) % 1 < 0.25] = np.nan
    curves = fr.Curves.from_long(pd.DataFrame({"id": rows, "t": t, "value": values}))
    return curves, subject, np.concatenate([np.linalg.eigvalsh(np.cov(scores.T))[::-1] for scores in (u, v)])


def bias(n: int, design: str, noise: float, runs: int) -> pd.Series:
    """The mean error of each eigenvalue in percent, and the largest standard error of those."""
    errors = []
    for seed in range(runs):
        curves, subject, truth = simulate(np.random.default_rng([1, seed]), n, design, noise)
        pc = fr.fpca(curves, n_components=4, groups=subject)
        errors.append(100 * (np.append(pc.between.eigenvalues, pc.within.eigenvalues) / truth - 1))
    table = pd.DataFrame(errors, columns=[f"{level} {k}" for level in ("between", "within") for k in range(1, 5)])
    return pd.concat([table.mean(), pd.Series({"se": table.sem().max()})])


def main() -> None:
    options = parse_options(__doc__, runs=100)
    dti = fr.datasets.load_dti()
    dti = dti.dropna(subset="pasat").head(60) if options.quick else dti
    levels = fr.fpca(dti["cca"], groups=dti["id"])
    print(levels, "\n")
    save_figure(levels.plot(n_components=3), options.out, "components_dti")

    joint = fr.fpca(fr.datasets.load_gait()[["hip", "knee"]])
    print(joint, joint.column_shares.head(3).round(2), "", sep="\n")
    save_figure(joint.plot("modes", n_components=2), options.out, "components_gait")

    growth = fr.datasets.load_growth()
    balanced = 1 / growth.groupby("sex")["sex"].transform("size")
    for name, weights in [("Unweighted", None), ("Sexes equal", balanced)]:
        pc = fr.fpca(growth["height"], weights=weights)
        shares = ", ".join(f"{share:.1%}" for share in pc.variance_explained[:2])
        print(f"{name}: mean height at 18 is {pc.mean.to_matrix()[0, -1]:.1f} cm; two components explain {shares}")

    n, designs = (100, DESIGNS[:2]) if options.quick else (300, DESIGNS)
    table = pd.DataFrame(
        {f"{design}, noise sd {noise}": bias(n, design, noise, options.runs) for design, noise in designs}
    )
    print(f"\nSimulated, {n} subjects, {options.runs} runs: mean error of the eigenvalues, in percent")
    print(table.T.round(1).to_string())


if __name__ == "__main__":
    main()
