"""The public docstrings, from which the manual's API pages are made."""

import doctest
import importlib
import inspect
import math
import re

import matplotlib
import matplotlib.pyplot as plt
import pytest
import torch

import nfma_torch as nt

MODULES = ("nfma_torch", "nfma_torch.plots", "nfma_hardware", "nfma_calibration")


def public_names():
    for module in map(importlib.import_module, MODULES):
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def members(cls):
    """Its public methods and properties, with those from bases of our own."""
    for base in cls.__mro__:
        for name, value in vars(base).items() if base.__module__.startswith("nfma_") else ():
            if not name.startswith(("_", "model_")) and hasattr(value, "__get__"):
                yield f"{base.__name__}.{name}", getattr(value, "__func__", value)


def once_each(named):
    """Two packages may export one object, and many classes inherit one method."""
    return dict({id(value): (name, value) for name, value in named}.values())


PUBLIC = once_each((name, value) for name, value in public_names() if callable(value))
FUNCTIONS = {name: value for name, value in PUBLIC.items() if not inspect.isclass(value)}
MEMBERS = once_each(m for cls in PUBLIC.values() if inspect.isclass(cls) for m in members(cls))
# Not doctest's own finder, which passes over inherited methods and those that torch decorates.
EXAMPLES = {
    name: text
    for name, value in (PUBLIC | MEMBERS).items()
    if ">>>" in (text := value.__doc__ or "")
}


def section(function, title):
    found = re.search(rf"^{title}:\n((?: .*\n|\n)*)", f"{inspect.getdoc(function)}\n", re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NFMA_STATE_DIR", str(tmp_path / "state"))
    names = {"nt": nt, "torch": torch, "math": math}
    examples = doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, None, None)
    report = []
    doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    plt.close("all")
    assert not report, "".join(report)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_an_example(name):
    assert ">>>" in section(FUNCTIONS[name], "Example")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_names_each_of_its_arguments(name):
    documented = re.findall(r"^    \**(\w+):", section(FUNCTIONS[name], "Args"), re.M)
    assert sorted(documented) == sorted(inspect.signature(FUNCTIONS[name]).parameters)
