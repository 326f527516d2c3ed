"""What to write here in place of what users of R's refund, mgcv and FDboost write there."""

import re

_FUNCTIONS = {
    "ff": "Write lf(X): with a curve as the response, it is the surface of ff(X).",
    "sff": "Write af(X): with a curve as the response, it is the smooth effect of sff(X).",
    "ffpc bfpc fpcr": "Write fpc(X).",
    "pcre": "Write re(id), which gives each level a smooth curve when the response is a curve.",
    "peer bsignal": "Write lf(X).",
    "bhist": "Write lf(X, window=(0, None)).",
    "bconcurrent": "Write concurrent(X).",
    "bbs bbsc lo pspline": "Write s(x).",
    "bols bolsc": "Write the variable by itself.",
    "brandom brandomc frailty": "Write re(g).",
    "cluster": "Leave it out, and give the column to fit(groups=).",
    "t2": "Write te(a, b).",
    "c": "R's c(1, 2) is [1, 2] here, as in k=(6, 7) or x in [1, 2]. As a term, c() cannot stand inside a call.",
    "factor ordered": "Write C(g).",
    "relevel": "Write C(g, Treatment('b')).",
    "ifelse": "Write np.where(condition, a, b).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "ceiling": "Write ceil(x).",
    "ns": "Write cr(x, df=4, constraints='center').",
    "cut": "Import pandas as pd, and write pd.cut(x, [0, 1, 2]).",
    "mean median": "Write x.mean() or x.median().",
    "sd var": "Write x.std() or x.var().",
    "qlogis logit": "Write log(p / (1 - p)).",
    "plogis expit": "Write I(1 / (1 + exp(-x))).",
    "strata": "It can only be a term of its own.",
    "cbind curve Surv": "It can only be the whole of the left side.",
}
_VALUES = {"TRUE T": "Write True.", "FALSE F": "Write False.", "NULL": "Write None.", "NA": "Write np.nan."}
_OPTIONS = {
    "sp": "Fix smoothing parameters with fit(sp={label: value}).",
    "fx": "For no penalty, use fit(sp={label: 0}).",
    "argvals xind yind": "The curves carry their own positions: build them with Curves(values, grid).",
    "limits": "For a historical effect, write lf(X, window=(0, None)).",
    "Qtransform": "Write af(X, transform='ecdf').",
    "basistype splinepars": "Set the basis with bs=, k= and m=.",
    "presmooth": "Write X.curves.smooth() in place of X.",
    "npc ncomp": "Write fpc(X, n_components=3).",
}
_BASES = {
    "re": "A random intercept is re(g), and a random slope re(g, by=x).",
    "fs sz": "For a smooth for each level, write g + s(x, by=g); for a response curve, re(g).",
    "ts": "Use bs='tp' with fit(select=True), which can shrink a whole term to zero.",
    "cs": "Use bs='cr' with fit(select=True), which can shrink a whole term to zero.",
}
_SYNTAX = {
    r"\bis\.na\b": "Write x.isna() for is.na(x).",
    r"\bas\.factor\b": "Write C(g) for as.factor(g).",
    r"\bas\.(numeric|integer)\b": "Write x.astype(float) for as.numeric(x).",
    r"[-+*/] !": "Put the negation in parentheses, as in x * (!flag).",
    r"\$": "R's data$x is just x here.",
    r"\d : \d": "Write [1, 2, 3] for R's 1:3.",
    r":": "Inside a call, a product is a * b; an interaction a:b stands outside.",
}


def _look_up(table: dict[str, str], name: object) -> str:
    return next((hint for names, hint in table.items() if name in names.split()), "")


def function_hint(name: str) -> str:
    """Advice on an unknown function, or nothing."""
    return _look_up(_FUNCTIONS, name)


def value_hint(name: str) -> str:
    """Advice on an unknown constant, or nothing."""
    return _look_up(_VALUES, name)


def option_hint(name: str | None) -> str:
    """Advice on an unknown option of a term, or nothing."""
    return _look_up(_OPTIONS, name)


def basis_hint(name: object) -> str:
    """Advice on one of mgcv's bases that is another term or option here, or nothing."""
    return _look_up(_BASES, name) if isinstance(name, str) else ""


def syntax_hint(text: str) -> str:
    """Advice on text that Python cannot read."""
    fitting = (hint for pattern, hint in _SYNTAX.items() if re.search(pattern, text))
    return next(fitting, "A name with spaces or symbols goes in `backticks`.")
