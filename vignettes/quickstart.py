"""Five-year death in primary biliary cirrhosis, from each patient's early bilirubin curve, age and drug.

The Mayo Clinic data ship with funreg. Each patient has a few bilirubin measurements at times of their own. Only
the first 800 days are used, for patients with four or more visits by then, so that the curve precedes the outcome.
"""

from _common import parse_options, save_figure

import funreg as fr

options = parse_options(__doc__)

pbc = fr.datasets.load_pbc(max_day=800, min_visits=4)
fit = fr.gam("died ~ lf(log(bili)) + s(age) + drug", pbc, family="binomial").fit()
print(fit.summary())
save_figure(fit.plot(), options.out, "quickstart_effects")
