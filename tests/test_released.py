"""The released names keep working. data/released.json lists them, with their arguments; names may only be added."""

import dataclasses
import enum
import inspect
import json
import re
from pathlib import Path

import pytest
from reference import run_python

import lsfjax as lsf

pytestmark = pytest.mark.quick
RELEASED = Path(__file__).parent / "data" / "released.json"
FLAGS = ["--units", "--masses", "--reduced-mass", "--columns", "--J", "--degree", "--tail-power", "--json", "--csv"]


def arguments(function):
    return [str(p.replace(annotation=p.empty)) + f" ({p.kind.description})" for p in parameters(function)]


def parameters(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def members(cls):
    names = {*dir(cls), *(name for base in cls.__mro__ for name in vars(base).get("__annotations__", ()))}
    for name in sorted(name for name in names if name == "__call__" or not name.startswith("_")):
        member = getattr(cls, name, None)
        yield f".{name}", arguments(member) if inspect.isfunction(member) else []


def surface():
    """Every public name, with its arguments if it takes any, or its value if it is a constant."""
    found = {}
    for module in (lsf, lsf.basis, lsf.precise, lsf.molecules):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(item, enum.EnumType):
                found |= {f"{path}.{member.name}": [int(member)] for member in item}
            elif inspect.isclass(item):
                made_by_users = not dataclasses.is_dataclass(item) and inspect.isfunction(item.__init__)
                found[path] = arguments(item.__init__) if made_by_users else []
                if not issubclass(item, Exception):
                    found |= {path + member: listed for member, listed in members(item)}
            else:
                found[path] = arguments(item) if callable(item) else [] if inspect.ismodule(item) else [item]
    return found


def leaves_old_calls_alone(argument):
    return ("=" in argument and "keyword-only" in argument) or "variadic positional" in argument


def test_names_and_signatures():
    today = surface()
    for name, released in json.loads(RELEASED.read_text()).items():
        assert name in today
        assert [argument for argument in today[name] if argument in released] == released, name
        added = [argument for argument in today[name] if argument not in released]
        assert all(map(leaves_old_calls_alone, added)), name


@pytest.mark.parametrize(("command", "more"), [("levels", []), ("franck-condon", ["--upper-columns", "--upper-units"])])
def test_flags(command, more):
    assert {*FLAGS, "--plot", *more} <= set(re.findall(r"--[\w-]+", run_python("-m", "lsfjax", command, "--help")))


def test_a_program_named_lsfjax_gets_the_whole_package(tmp_path):
    (tmp_path / "lsfjax").write_text("import lsfjax\nprint(all(hasattr(lsfjax, name) for name in lsfjax.__all__))")
    assert run_python(tmp_path / "lsfjax").strip() == "True"
