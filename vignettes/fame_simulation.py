"""FAME on simulated data, after James and Silverman (2005), JASA 100, 565-576.

comparison  Six methods on the paper's design: 100 cubic curves seen with noise at 50 random times, and beta and f
            with random normal coefficients. The paper's coefficients are unpublished, so only the order can agree.
accuracy    150 curves and noise that is 7% of the variance, against the linear term lf.
coverage    The share of beta that its pointwise 95% band covers.
tests       How often the default score test and the paper's Wald test reject at the 10% level.
"""

import warnings

import numpy as np
import pandas as pd
from _common import make_parser, parse_options, save_figure

import funreg as fr
from funreg.datasets import simulate_fame

FAME = "y ~ index(X)"
BAND_DESIGNS = [(3, 3, 0.07), (14, 3, 0.07), (14, 7, 0.07), (14, 7, 0.5)]  # degrees of X and beta; noise


def split(n: int, **design: object) -> tuple[pd.DataFrame, pd.DataFrame]:
    data = simulate_fame(n + 500, **design)
    return data.iloc[:n], data.iloc[n:]


def error(predicted: np.ndarray, train: pd.DataFrame, test: pd.DataFrame) -> float:
    """The test error as a percentage of that of the training mean."""
    return 100 * np.mean((test["y"] - predicted) ** 2) / np.mean((test["y"] - train["y"].mean()) ** 2)


def six_methods(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    predicted = {
        "FAME, noise=True": fr.fame("y ~ index(X, noise=True)", train).fit().predict(test),
        "FAME": fr.fame(FAME, train).fit().predict(test),
        "functional GLM": fr.gam("y ~ lf(X)", train).fit().predict(test),
    }
    points = [part["X"].curves.to_long()["value"].to_numpy().reshape(len(part), -1) for part in (train, test)]
    for name, columns in {"points in time order": points, "average": [x.mean(axis=1) for x in points]}.items():
        known, new = (np.column_stack([np.ones(len(x)), x]) for x in columns)
        predicted[name] = new @ np.linalg.lstsq(known, train["y"], rcond=None)[0]
    predicted["mean of y"] = train["y"].mean()
    return {name: error(values, train, test) for name, values in predicted.items()}


def comparison(runs: int) -> pd.DataFrame:
    """Median test error, % of the mean's."""
    table = {}
    designs = [("linear", "normal"), ("cubic", "normal"), ("cubic", "t3"), ("cubic", "exponential")]
    for shape, errors in designs if runs > 1 else designs[1:2]:
        results = []
        for rng in map(np.random.default_rng, range(max(runs // 25, 1))):
            # Random coefficients of f on the Hermite polynomials give its three parts equal variances on average.
            f = np.polynomial.hermite_e.herme2poly(rng.normal(size=4) / np.sqrt([1, 1, 2, 6]))
            truth = {"beta": rng.normal(size=4), "effect": f if shape == "cubic" else shape, "errors": errors}
            results.append(six_methods(*split(100, design="random", curve_noise=0.3, seed=rng, **truth)))
        table[f"{shape} f, {errors}"] = pd.DataFrame(results).median()
    table["paper, linear"] = pd.Series({"FAME": "3", "functional GLM": "3", "mean of y": "100"})
    table["paper, nonlinear"] = pd.Series(["26-38", "", "60-63", ">100", ">100", "100"], list(results[0]))
    return pd.DataFrame(table).loc[list(results[0])].fillna("")


def accuracy(runs: int) -> pd.DataFrame:
    """Test error, % of the mean's. The noise alone is 7."""
    table = {}
    for effect, beta in [("quadratic", "positive"), ("quadratic", "contrast"), ("linear", "positive")]:
        errors = []
        for seed in range(max(runs // 20, 1)):
            train, test = split(150, effect=effect, beta=beta, seed=seed)
            fits = fr.fame(FAME, train).fit(), fr.gam("y ~ lf(X)", train).fit()
            errors.append([error(fit.predict(test), train, test) for fit in fits])
        ours, linear = np.transpose(errors)
        name = f"{effect} f, integral of beta {int(beta == 'positive')}"
        table[name] = {"FAME, mean": ours.mean(), "FAME, worst": ours.max(), "lf, mean": linear.mean()}
    return pd.DataFrame(table).T


def band_and_truth(data: pd.DataFrame) -> pd.DataFrame:
    """The band for beta, with the true beta in the scale that the fit reports."""
    fit, truth = fr.fame(FAME, data).fit(), data["beta"].iloc[:1].curves
    if fit.index_table["scale"].iloc[0] == "integral":
        divisor = truth.integrate().iloc[0]
    else:
        divisor = data["z"].std(ddof=0) * np.sign(data["z"].corr(fit.scores["index(X)"]))
    return fit.effect("index(X)", t=truth.grid).assign(truth=truth.to_matrix()[0] / divisor)


def coverage(runs: int) -> pd.DataFrame:
    """Of 95% bands, averaged over t; 150 curves, a quadratic f, and a new random beta in each run."""
    table = {}
    for degree, beta_degree, share in BAND_DESIGNS:
        covered, count = [], runs if share < 0.5 else max(runs // 5, 1)
        for rng in map(np.random.default_rng, range(count)):
            beta = rng.normal(size=beta_degree + 1) * 0.75 ** np.arange(beta_degree + 1)
            band = band_and_truth(simulate_fame(150, degree=degree, beta=beta, noise_share=share, seed=rng))
            covered.append(band["truth"].between(band["lower"], band["upper"]).mean())
        name = f"curves of degree {degree}, beta of degree {beta_degree}, noise {share:.0%}"
        table[name] = {"coverage": np.mean(covered), "se": np.std(covered) / np.sqrt(count), "runs": count}
    return pd.DataFrame(table).T.astype({"runs": int})


def tests(runs: int) -> pd.DataFrame:
    """Share rejected at the 10% level; 100 curves. The other tests are tried in at most 100 of the runs."""
    table = {}
    for effect, count in [("none", runs), ("linear", max(runs // 10, 1)), ("quadratic", max(runs // 10, 1))]:
        rejected = []
        for seed in range(count):
            data = simulate_fame(100, effect=effect, noise_share=0.9, seed=seed)
            model = fr.fame(FAME, data)
            fits = {"score": model.fit()}
            if seed < 100:
                fits["Wald"] = model.fit(test="chi2")
                fits["Z taken as fixed"] = fr.gam("y ~ s(Z)", data.assign(Z=fits["score"].scores["index(X)"])).fit()
                fits["lf"] = fr.gam("y ~ lf(X)", data).fit()
            rejected.append({name: float(fit.smooth_table["pvalue"].iloc[0] <= 0.1) for name, fit in fits.items()})
        name = "size" if effect == "none" else f"power, {effect} f with 10% of the variance"
        table[name] = {**pd.DataFrame(rejected).mean(), "runs": count}
    return pd.DataFrame(table).T.astype({"runs": int})


def main() -> None:
    studies = {study.__name__: study for study in (coverage, tests, accuracy, comparison)}
    parser = make_parser(__doc__, runs=500)
    parser.add_argument("--study", choices=studies, help="run only this one")
    options = parse_options(parser, runs=500, quick_runs=1)
    warnings.filterwarnings("ignore", "New values lie beyond", fr.FunregWarning)  # test curves may well do so

    for name in [options.study] if options.study else studies:
        print(f"\n{name}: {studies[name].__doc__}")
        print(studies[name](options.runs).round(3).to_string(), flush=True)

    example = simulate_fame(150, degree=14, beta="contrast", seed=0)
    figure, truth = fr.fame(FAME, example).fit().plot(), band_and_truth(example)
    figure.axes[0].plot(truth["t"], truth["truth"], "k--", label="truth")
    figure.axes[0].legend()
    save_figure(figure, options.out, "fame_simulation_example")


if __name__ == "__main__":
    main()
