"""Which settings govern how a resin cures? Median regression with stability selection (Brockhaus et al. 2015).

Viscosity was followed over time in 64 runs of an experiment with five two-level factors: the temperatures of the
tools (T_C), the resin (T_A) and the curing agent (T_B), the rotational speed, and the mass flow. The curves are uneven
in spacing, have gaps and are rough at the end, so the paper models the median of log viscosity.

Each factor and each pair (an indicator that both are high) has a smooth effect over time: with the intercept, 16
terms. Stability selection chooses among them, and the chosen ones are then fitted with bootstrap bands.
"""

import pandas as pd
from _common import parse_options, save_figure

import funreg as fr

FDBOOST = {"T_C": 1.00, "T_A": 0.87, "T_C:T_A": 0.66}  # selection frequencies from R's FDboost 1.1-1


def main() -> None:
    options = parse_options(__doc__)
    viscosity = fr.datasets.load_viscosity()
    save_figure(viscosity["logvis"].curves.plot(by=viscosity["T_C"]), options.out, "viscosity_curves")

    # Each of 100 half-samples is boosted until it has chosen five terms.
    model = fr.boost("logvis ~ (T_C + T_A + T_B + rspeed + mflow) ** 2", viscosity, loss="absolute")
    stable = model.stability_selection(q=5, pfer=2, n_pairs=20 if options.quick else 50, seed=1)
    table = pd.DataFrame({"funreg": stable.frequencies, "FDboost": pd.Series(FDBOOST)}, stable.frequencies.index)
    print(table.head(6).to_string(na_rep="", float_format="{:.2f}".format))
    print(f"Cutoff {stable.cutoff:.2f} (paper: 0.63). Selected: {', '.join(stable.selected)}.")
    print("The paper selects T_C, T_A and T_C:T_A.\n")
    save_figure(stable.plot(), options.out, "viscosity_selection")

    # The paper's three terms.
    model = fr.boost("logvis ~ T_C * T_A", viscosity, loss="absolute", step=0.5)
    stop = 100 if options.quick else model.cv(2000, "kfold", seed=1).best_iteration
    fit = model.fit(stop).bootstrap(10 if options.quick else 100, seed=1)
    print(fit.summary())
    save_figure(fit.plot(["Intercept", "T_C[T.high]", "T_A[T.high]", "T_C:T_A"]), options.out, "viscosity_effects")


if __name__ == "__main__":
    main()
