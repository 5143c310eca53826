"""The code in the README, the manual, the docstrings and the examples runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest

import lsfjax as lsf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {  # and something that each must print
    "quickstart": "1.392351641530",
    "gallery": "0.1263153382",
    "level_diagram": "level_diagram.png",
    "paper": "1  0  40    1.6e-20  0.134",
    "fit_levels": "rate       1.760",
    "neural_potential": "e-03 after",
    "bands": "band 2: effective mass",
    "transmon": "moves by 5.6",
    "zero_pi": "frequency is 27.22 MHz",
    "avoided_crossing": "no closer than 0.122",
    "stark": "lifetime is 4.576e+28",
    "guide": "is 0.260241",
    "molecule": "16 bound levels",
    "magnetic_dot": "lies at 3.9033 meV",
    "wire_design": "transition is 30.0",
    "hydrogen_ion": "-0.6026342 hartree, and the force is -0.000288",
}
SCRIPTS = sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"pictures"})
SLOW_EXAMPLES = (
    "paper",
    "level_diagram",
    "neural_potential",
    "bands",
    "transmon",
    "zero_pi",
    "avoided_crossing",
    "stark",
    "molecule",
    "guide",
    "magnetic_dot",
    "wire_design",
    "hydrogen_ion",
)


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    exec(compile("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), page.name, "exec"), {})


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (lsf, lsf.basis, lsf.precise, lsf.molecules):
        assert [name for name in module.__all__ if name not in text] == []


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(lsf.__path__, "lsfjax.") if "__main__" not in module.name]
    known = {"lsf": lsf, "jnp": jnp, "np": np, "mpmath": mpmath}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=known) for name in names]
    assert sum(result.attempted for result in results) > 15
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_EXAMPLES)) for name in SCRIPTS]
)
def test_example(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert EXAMPLES[name] in capsys.readouterr().out
