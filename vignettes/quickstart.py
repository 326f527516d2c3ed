"""Survival in primary biliary cirrhosis, from each patient's early bilirubin curve, age, sex and drug.

The Mayo Clinic data ship with funreg. Each patient has a few bilirubin measurements at times of their own. Only the
first 800 days are used, for the patients who were still followed then, so that the curve precedes the outcome.
"""

from _common import parse_options, save_figure

import funreg as fr

options = parse_options(__doc__)

pbc = fr.datasets.load_pbc(max_day=800).query("futime > 800")
fit = fr.gam("Surv(futime, status == 'dead') ~ lf(log(bili)) + age + sex + drug", pbc, "cox").fit()
print(fit.coef_table(exp=True).round(2))
save_figure(fit.plot(), options.out, "quickstart_effects")
