"""The rules of docs/contributing.md. Imports for typing and imports inside functions count."""

import ast
import graphlib
import pydoc
import re
from pathlib import Path

import pytest

import funreg
from funreg.models.base import Results
from funreg.terms import Term

PACKAGE = Path(funreg.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}
LAYERS = (
    "curves plotting resampling bases designs families engine decompose terms formula layout inference models saving"
)
DOCUMENTED = re.findall(r"^::: (\S+)", (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8"), re.M)


def imports_of(module):
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in TREES else node.module for name in names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & TREES.keys()


def subclasses(kind):
    found = {*kind.__subclasses__(), *(one for child in kind.__subclasses__() for one in subclasses(child))}
    return {one for one in found if one.__module__ in TREES}


@pytest.fixture(autouse=True)
def everything_is_imported():
    assert funreg.load


def test_no_module_is_in_a_cycle():
    order = graphlib.TopologicalSorter({module: imports_of(module) for module in TREES}).static_order()
    assert set(order) == set(TREES)


def test_each_package_imports_only_from_those_above_it():
    ranks = {name: rank for rank, name in enumerate(LAYERS.split())}
    for module in TREES.keys() - {"funreg"}:
        for imported in imports_of(module):
            assert ranks.get(imported.split(".")[1], -1) <= ranks.get(module.split(".")[1], len(ranks)), module


def test_few_private_names_cross_modules():
    """What remains is mostly other libraries' own, such as Dask's `_meta`."""
    crossing = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        defined |= {node.id for node in stored if isinstance(node, ast.Name)}
        defined |= {n.attr for n in stored if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") == "self"}
        used = [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr not in defined]
        used += [node.name for node in nodes if isinstance(node, ast.alias)]
        crossing += [f"{module}: {name}" for name in used if re.match(r"_[^_]", name)]
    assert len(crossing) <= 12, crossing


def test_a_results_class_has_one_base():
    assert len(subclasses(Results)) >= 6
    assert all(len(kind.__bases__) == 1 for kind in subclasses(Results))


def test_no_code_asks_which_kind_a_term_is():
    kinds = {kind.__name__ for kind in subclasses(Term)}
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                assert not kinds & set(re.findall(r"\w+", ast.unparse(node.args[1]))), module


@pytest.mark.parametrize("path", DOCUMENTED)
def test_a_documented_path_imports(path):
    assert pydoc.locate(path).__doc__
