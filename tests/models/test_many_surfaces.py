"""Models with about as many columns across the curves as there are curves. The data are simulated."""

import numpy as np
import pandas as pd

import funreg as fr

S = np.linspace(0, 1, 20)
T = np.linspace(0, 1, 30)
RIGHT = "lf(X0) + lf(X1) + lf(X2) + lf(X3)"


def four_surfaces(shape, smooth_noise, seed=0, n=40):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(4, n, 12)) / np.arange(1, 13) @ np.cos(np.pi * np.outer(np.arange(12), S))
    betas = [np.outer(np.sin(np.pi * S + 0.5), shape), *(np.cos(np.pi * np.add.outer(S, j * T / 2)) for j in (1, 2, 3))]
    weights = np.r_[0.5, np.ones(18), 0.5] / 19
    noise = rng.normal(size=(n, 30))
    if smooth_noise:
        noise = rng.normal(size=(n, 4)) / np.arange(1, 5) @ np.cos(np.pi * np.outer(np.arange(4), T)) + 0.2 * noise
    Y = sum(x * weights @ beta for x, beta in zip(X, betas, strict=True)) + 0.5 * noise
    return pd.DataFrame({"Y": fr.Curves(Y, T), **{f"X{j}": fr.Curves(X[j], S) for j in range(4)}}), betas[0].ravel()


def test_surfaces_do_not_absorb_smooth_residuals():
    errors, shares = [], []
    for seed in range(8):
        data, truth = four_surfaces(np.cos(2 * np.pi * T), True, seed)
        effect = fr.gam(f"Y ~ {RIGHT}", data).fit().effect("lf(X0)", s=S, t=T)
        errors.append(np.mean((effect["estimate"] - truth) ** 2) / np.mean(truth**2))
        shares.append(np.mean((effect["lower"] < truth) & (truth < effect["upper"])))
    assert np.mean(errors) < 1 and np.mean(shares) > 0.9


def test_smooth_surfaces_get_a_coarse_basis_and_lose_nothing():
    data, _ = four_surfaces(np.cos(2 * np.pi * T), False)
    coarse, fine = (fr.gam(f"{left} ~ {RIGHT}", data).fit() for left in ("Y", "curve(Y, k=20)"))
    assert len(coarse.params) < 600 < len(fine.params) == 820
    assert "functions along t" in coarse.summary().as_text()
    ours, theirs = (fit.effect("lf(X0)", s=S, t=T) for fit in (coarse, fine))
    assert np.mean(((ours["estimate"] - theirs["estimate"]) / theirs["se"]) ** 2) < 0.3**2


def test_a_sharp_surface_gets_a_fine_basis():
    data, _ = four_surfaces(2 * np.exp(-0.5 * ((T - 0.4) / 0.04) ** 2), False)
    assert sum(name.startswith("lf(X0)") for name in fr.gam(f"Y ~ {RIGHT}", data).exog_names) >= 200
