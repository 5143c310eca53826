"""Without usable native kernels everything still works, and the first large batch says so."""

import os
import re
import runpy
import sys
import types
from pathlib import Path

import jax
import pytest
from packaging import tags
from reference import run_python

import lsfjax as lsf
from lsfjax._native import build, library

SCRIPT = """
import warnings
from pathlib import Path
import jax, numpy as np
from lsfjax._native import build, library
{sabotage}
import lsfjax as lsf

def levels(k, N=30):
    return lsf.solve(lsf.Schrodinger(lambda x: k * x * x, mass=0.5), 2, N=N, L=6.0).energies

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert np.allclose(levels(1.0), [1, 3]) and not caught
    for N in (30, 32):
        assert np.allclose(jax.jit(jax.vmap(lambda k: levels(k, N)))(np.ones(300)), [1, 3])
print([str(warning.message) for warning in caught])
"""
built = pytest.mark.skipif(library.load().library is None, reason="The native kernels are not in use.")


@pytest.mark.quick
def test_ci_has_the_route_that_it_means_to_test():
    expected = os.environ.get("LSFJAX_EXPECTED_ROUTE")
    if expected is None:
        pytest.skip("Only CI says which route it expects.")
    loaded = library.load_for_xla()
    assert ("portable" if loaded.library is None else "native") == expected, loaded.reason


@built
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "reason"),
    [
        ("build.LIBRARY = Path('absent.so')", "no C++ compiler"),
        ("build.LIBRARY = Path(build.__file__)", "cannot be loaded"),
        ("build.sources_digest = lambda: 'edited'", "other sources"),
        ("library._ffi_version = lambda: 0", "newer jaxlib"),
        ("def refuse(*_, **__): raise RuntimeError('too old')\njax.ffi.register_ffi_target = refuse", "too old"),
    ],
)
def test_the_first_large_batch_warns_once(sabotage, reason):
    assert run_python("-c", SCRIPT.format(sabotage=sabotage)).count(reason) == 1


@pytest.mark.slow
def test_turning_them_off_is_quiet():
    assert run_python("-c", SCRIPT.format(sabotage=""), LSFJAX_NATIVE="0").strip() == "[]"


def test_a_missing_compiler_is_an_oserror(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(Path(tmp_path, "no-such-compiler")))
    with pytest.raises(OSError, match="no-such-compiler"):
        build.build(library=tmp_path / "library.so")


@pytest.mark.quick
def test_show_config(capsys):
    lsf.show_config()
    rows = dict(map(str.strip, line.split(":", 1)) for line in capsys.readouterr().out.splitlines())
    assert (rows["lsfjax"], rows["jax"], rows["precision"]) == (lsf.__version__, jax.__version__, "float64")
    assert "cpu" in rows["devices"]
    best = library.instruction_sets()[-1:]
    assert rows["native kernels"].startswith(f"running, with {best[0]}" if best else "not running, as")


@pytest.mark.parametrize(
    ("loaded", "said"),
    [
        (library.Loaded(None), "LSFJAX_NATIVE"),
        (library.Loaded(None, "of this"), "of this.*--force-reinstall --no-deps"),
    ],
)
def test_show_config_says_why_the_kernels_do_not_run(loaded, said, monkeypatch, capsys):
    monkeypatch.setattr(library, "load", lambda: loaded)
    lsf.show_config()
    assert re.search(said, capsys.readouterr().out)


MANY_THREADS = """
import numpy as np
from lsfjax._eigen.symmetric import natively
from lsfjax._native import calls

calls.cores = lambda: 192
N, members = 640, 192 * 8
diagonals = np.tile(np.arange(N, dtype=float), (members, 1))
values = natively(np.ones((1, N, N)), diagonals, np.full(1, N), count=1)[0]
print(np.ptp(values) < 1e-9 and 0 < values[0, 0] < 1)
"""


@built
@pytest.mark.slow
def test_more_threads_than_openblas_allows():
    assert run_python("-c", MANY_THREADS).strip() == "True"


def test_the_wheel_gets_a_tag_that_installers_accept(monkeypatch):
    hook = Path(__file__).parents[2] / "hatch_build.py"
    interface = types.SimpleNamespace(BuildHookInterface=object)
    monkeypatch.setitem(sys.modules, "hatchling.builders.hooks.plugin.interface", interface)
    platform_tag = runpy.run_path(str(hook))["platform_tag"]
    assert platform_tag() in tags.platform_tags()
    monkeypatch.setattr(tags, "platform_tags", lambda: tags.mac_platforms((14, 5), "arm64"))
    assert platform_tag() == "macosx_14_0_arm64"
