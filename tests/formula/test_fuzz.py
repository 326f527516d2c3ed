"""Damaged formulas, typed or saved, end in a result or one of our errors, soon and in little memory."""

import contextlib
import faulthandler
import json
import random
import tracemalloc
import warnings
import zipfile

import pytest

import funreg as fr
from tests.cases import CORRELATED, FORMULAS, make_data

DATA = make_data(30)
SYNTAX = (
    "~ + - * / : ** ^ | & ! % %in% // << == < , = ( ) [ ] { } ` ' \" # \\ . $ @ ; 0 1 2 -1 1e999 0.5 99999999999 None "
    "True y x z g site X Y Xsparse s( lf( af( re( te( C( I( Q( bs( poly( center( scale( log( lag( offset( cbind( "
    "curve( k= by= bs= df= 'ps' 'a' np. .T .mean() .curves .smooth() .derivative( lambda for in if else é \x00 \n"
)
PIECES = SYNTAX.split(" ")
GREEDY = [
    "I(9**9**9**9)",
    "I(x + pow(9, 9**9))",
    "I(x + (1 << 99999999999))",
    "I(x + round(1, -10**9))",
    "I([0] * 10**11)",
    "np.array([[0] * 999999] * 999999)",
    "I('a' * 10**11)",
    "I('%9999999999s' % 1)",
    "I(g * 10**10)",
    "I(list(range(10**11)))",
    "np.linspace(0, 1, 10**10)",
    "I(np.linspace(0, 1, 99999)[:, None] * np.linspace(0, 1, 99999))",
    "poly(x, 10**8, raw=True)",
    "bs(x, df=10**8)",
    "bs(x, degree=10**5)",
    "hashed(g, 10**10)",
    "x.astype('U99999999')",
    "I(x + np.array(1, dtype='(15000,15000)f8').sum())",
    "I(x + np.clip(np.linspace(0, 1, 15000)[:, None], np.linspace(0, 1, 15000), 1).max())",
    "I(x + (np.linspace(0, 1, 130000)[:, None] + np.linspace(0, 1, 2000)).max())",
    "I(" + "-" * 5000 + "x)",
    "I(" + "x + " * 5000 + "x)",
    "I(" + "(" * 5000 + "x" + ")" * 5000 + ")",
]


@contextlib.contextmanager
def capped():
    """Pass only our own errors, under 200 MB. A hang ends the process with a traceback."""
    faulthandler.dump_traceback_later(120, exit=True, file=2)
    tracemalloc.start()
    try:
        with contextlib.suppress(fr.FunregError), warnings.catch_warnings(action="ignore"):
            yield
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()


def mutated(text, rng):
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        start = rng.choice([j for j in range(len(text) + 1) if not text[max(j - 1, 0) : j + 1].isalnum()] or [0])
        stop = start + rng.choice([0, 0, 1, 1, 2, 5])
        text = text[:start] + rng.choice(["", rng.choice(PIECES), rng.choice(PIECES)]) + text[stop:]
    return text


def fit_and_predict(formula):
    with capped():
        assert len(fr.gam(formula, DATA).fit(sp=1.0).predict(DATA.head(2))) == 2


@pytest.mark.parametrize("seed", range(4))
def test_mutated_formulas(seed):
    rng = random.Random(seed)
    for _ in range(250):
        fit_and_predict(mutated(rng.choice(FORMULAS + CORRELATED), rng))


@pytest.mark.parametrize(
    "terms",
    [*GREEDY, "(x + z + v + g)**99999999999", " * ".join(f"I(x + {j})" for j in range(30)), "s(z, k=10**9)"],
    ids=lambda terms: terms[:30],
)
def test_greedy_formulas(terms):
    fit_and_predict(f"y ~ {terms}")


@pytest.fixture(scope="module")
def with_expression(tmp_path_factory):
    """Writes a file whose one expression, of the columns x and g, is replaced."""
    folder = tmp_path_factory.mktemp("files")
    fr.gam("y ~ I(x + (g == 'a'))", DATA).fit().save(folder / "good.funreg")

    def write(expression):
        with zipfile.ZipFile(folder / "good.funreg") as good, zipfile.ZipFile(folder / "bad.funreg", "w") as bad:
            for name in good.namelist():
                bad.writestr(name, good.read(name).replace(b"I(x + (g == 'a'))", json.dumps(expression)[1:-1].encode()))
        return folder / "bad.funreg"

    return write


def test_mutated_and_greedy_expressions_in_a_file(with_expression):
    rng = random.Random(0)
    expressions = ["center(np.where(g == 'a', x, 0))", "bs(x.clip(0, 1), df=4)[1]", "C(g.map({'a': 1}), Sum)"]
    unbounded = "I(x + max((x * 0 + 1e12).astype(int).map(range)[0]))"
    for expression in [*GREEDY, unbounded, *(mutated(rng.choice(expressions), rng) for _ in range(200))]:
        with capped():
            assert len(fr.load(with_expression(expression)).predict(DATA)) == len(DATA)


@pytest.mark.parametrize(
    "expression",
    [
        '(x #`"\n,"""`\n,print("RAN") #"""\n)[0]',
        "Q('print')('RAN')",
        "x.map(Q('print'))",
        "x.map(print)",
        "x.map(lambda value: print('RAN'))",
        "center(x, _state=print('RAN'))",
        "I(f'{print(1)}')",
        "x.pipe(print)",
        "x.map(str.format)",
        "np.where.__call__(print('RAN'))",
        "\uff50rint('RAN')",
    ],
)
def test_a_file_calls_nothing_of_its_choice(with_expression, expression, capsys):
    with contextlib.suppress(fr.FunregError):
        fr.load(with_expression(expression)).predict(DATA)
    assert not capsys.readouterr().out
