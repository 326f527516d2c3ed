"""Gene expression in the fruit fly's pupa, predicted from that in its embryo (Müller and Yao 2008).

Each of 21 zygotic genes has one curve over 31 embryo times and one over 18 pupa times. As in the paper, local
linear smoothing gives three components of the first and four of the second, and FAM is compared with its linear
counterpart by leaving out one gene at a time.

Our list of genes may differ from the paper's, and the positions count the time points, which are unevenly spaced
in hours. So compare the conclusions rather than the digits.
"""

import warnings

import numpy as np
import pandas as pd
from _common import parse_options, save_figure

import funreg as fr

# The cross-validated bandwidth leaves the pupa curves three components, so it is set to one time step for four.
RESPONSE = {"method": "pace", "n_components": 4, "bandwidth": 1}


def main() -> None:
    options = parse_options(__doc__)
    genes = fr.datasets.load_drosophila()
    warnings.filterwarnings("ignore", ".*far beyond the training scores", fr.FunregWarning)

    model = fr.fam("pupa ~ fpc(embryo, method='pace', n_components=3)", genes)
    fit = model.fit(response=RESPONSE)
    print(fit.summary())
    print("\nThe paper's components explain 80.7, 13.7 and 2.7% (embryo), and 80.5, 8.9, 4.2 and 1.6% (pupa).\n")

    # Everything, down to the components and bandwidths, is learned again without the gene that is left out.
    def error(predicted: object) -> float:
        squares = ((genes["pupa"] - predicted) ** 2).curves.integrate()
        return float(np.median(squares / (genes["pupa"] ** 2).curves.integrate()))

    table = pd.DataFrame(index=["FAM", "linear"], columns=["R2", "median error"], dtype=float)
    for name, linear in ("FAM", False), ("linear", True):
        folds = fr.cross_validate(model, 3 if options.quick else "loo", seed=0, linear=linear, response=RESPONSE)
        table.loc[name] = model.fit(linear=linear, response=RESPONSE).rsquared, error(folds.predictions)
    table = table.assign(**{"paper's R2": [0.19, 0.16], "paper's error": [0.078, 0.089]})
    print(table.to_string(float_format="{:.3f}".format))
    others = (genes["pupa"] * -1 + genes["pupa"].sum()) / (len(genes) - 1)
    print(f"The mean of the other genes has a median error of {error(others):.3f}.")

    shown = 1 if options.quick else 4
    save_figure(fit.plot(n_components=shown), options.out, "drosophila_scores")
    save_figure(fit.plot("response", n_components=shown), options.out, "drosophila_response")


if __name__ == "__main__":
    main()
