import errno
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import DATA, run_python

import lsfjax as lsf
from lsfjax._scan import batches
from lsfjax._scan.plans import GivenSizes

STIFFNESS = np.linspace(1, 4, 20)
FIELDS = ["energies", "errors", "converged", "status", "L", "center"]
WORKER = Path(__file__).parent / "scan_worker.py"


def spring(k):
    return lsf.Schrodinger(lambda x: k * x * x, mass=0.5)


def small_scan(family=spring, params=STIFFNESS, **options):
    return lsf.scan(family, params, **{"levels": 3, "N": 24, "L": 5.0, "chunk": 4} | options)


def assert_same(first, second):
    for name in FIELDS:
        assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.fixture
def solved(monkeypatch):
    """The first member of each chunk that is solved."""
    starts, original = [], GivenSizes.__call__
    monkeypatch.setattr(
        GivenSizes, "__call__", lambda plan, index, chunk: (starts.append(index[0]), original(plan, index, chunk))[1]
    )
    return starts


@pytest.mark.quick
def test_a_pytree_of_parameters_and_a_list_of_sizes():
    def family(p):
        return lsf.Schrodinger(lambda x: p["c"][0] * x * x + p["c"][1] * x**4, mass=p["mass"])

    params = {"mass": [0.5, 1.0, 2.0], "c": np.array([[1.0, 0.0], [1.0, 1.0], [-1.0, 2.0]])}
    result = lsf.scan(family, params, 2, N=[9, 20], chunk=2)
    assert result.energies.shape == (3, 2, 2)
    for i in range(3):
        for j, N in enumerate([9, 20]):
            single = lsf.solve(family({name: value[i] for name, value in params.items()}), 2, N=N)
            assert_allclose(result.energies[i, j], single.energies, rtol=1e-11)
            assert_allclose(result.L[i, j], single.mesh.L, rtol=1e-12)


def test_every_member_meets_the_tolerance_and_failures_stay_apart():
    depth = np.concatenate([np.linspace(12, 60, 150), [np.nan, 30]])
    mass = np.concatenate([np.full(151, 0.5), [-1]])

    def morse(p):
        return lsf.Schrodinger(lambda x: p[0] ** 2 * (1 - jnp.exp(-x)) ** 2, mass=p[1])

    with pytest.warns(lsf.ConvergenceWarning, match="1 failed with NOT_FINITE.*1 failed with INVALID") as caught:
        result = lsf.scan(morse, (depth, mass))
    assert len(caught) == 1
    assert result.status.tolist() == [0] * 150 + [lsf.Status.NOT_FINITE, lsf.Status.INVALID_INPUT]
    assert np.isnan(result.energies[150:]).all()
    assert result.converged[:150].all()
    s = depth[:150, None]
    assert_allclose(result.energies[:150], s * s - (s - np.arange(10) - 0.5) ** 2, rtol=1e-9)


def test_a_family_beyond_the_uniform_mesh_shares_searched_meshes():
    charge = np.linspace(1, 2, 90)
    result = lsf.scan(lambda z: lsf.Schrodinger(lambda r: -z / r, domain=(0, np.inf)), charge, 3)
    assert result.converged.all()
    assert_allclose(result.energies, -((charge[:, None] / [1, 2, 3]) ** 2) / 2, rtol=1e-9)
    assert len(np.unique(result.L)) < 20


def test_unbound_levels_are_marked():
    def well(s):
        return lsf.Schrodinger(lambda x: -s * (s + 1) / jnp.cosh(x) ** 2, mass=0.5)

    with pytest.warns(lsf.ConvergenceWarning, match="1 have levels that missed the tolerance or are not bound"):
        result = lsf.scan(well, [0.5, 2.5], 2)
    assert result.converged.tolist() == [[True, False], [True, True]]


@pytest.mark.quick
def test_compiled_code_is_shared_by_equal_families_only(caplog, monkeypatch):
    monkeypatch.setattr(batches, "WORTH_COMPILING", (0, 0))
    table = np.full(5000, 2e-4)

    def family(k):
        return lsf.Schrodinger(lambda x: k * jax.jit(lambda x: jnp.sum(table * x * x))(x), mass=0.5)

    before = small_scan(family)
    with jax.log_compiles():
        small_scan(lambda k: family(k), STIFFNESS[:7])
    assert "Compiling jit(run)" not in caplog.text
    table = np.where(np.arange(5000) == 2500, table + 0.21, table)
    assert_allclose(small_scan(family).energies[0, 0], 1.1 * before.energies[0, 0], rtol=1e-8)


def test_the_progress_bar(capsys):
    small_scan()
    assert capsys.readouterr().err == ""
    small_scan(progress=True)
    assert "20/20" in capsys.readouterr().err


def test_a_damaged_or_missing_chunk_is_recomputed_and_no_other(tmp_path, solved):
    whole = small_scan(checkpoint=tmp_path)
    chunks = sorted(tmp_path.glob("*.npz"))
    chunks[0].write_bytes(chunks[0].read_bytes()[:999])
    flipped = bytearray(chunks[1].read_bytes())
    flipped[220] ^= 1
    chunks[1].write_bytes(flipped)
    chunks[2].replace(chunks[3])
    solved.clear()
    assert_same(small_scan(checkpoint=tmp_path, chunk=None), whole)
    assert solved == [0, 4, 8, 12]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"params": STIFFNESS + 1e-15}, "params_sha256"),
        ({"levels": 2}, "levels"),
        ({"L": 6.0}, r"\(L\)"),
        ({"family": lambda k: spring(k * (1 + 1e-9))}, "another potential"),
        ({"family": lambda k: lsf.Schrodinger(lambda x: k * x * x)}, "another potential"),
    ],
)
def test_another_scans_folder_is_refused_and_left_intact(tmp_path, options, reason):
    small_scan(checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=reason):
        small_scan(checkpoint=tmp_path, **options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("notes.txt", "", "not an empty"),
        ("scan.json", "{", "damaged"),
        ("scan.json", '{"format_version": 3}', "sion 3"),
    ],
)
def test_a_folder_that_cannot_be_read_is_refused(tmp_path, name, content, reason):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=reason):
        small_scan(checkpoint=tmp_path)


def test_a_full_disk_keeps_what_was_saved(tmp_path, monkeypatch, solved):
    def fill(_):
        if len(solved) > 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        with pytest.raises(OSError, match=r"No space left.*intact"):
            small_scan(checkpoint=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chunk-000000.npz", "chunk-000001.npz", "scan.json"]
    solved.clear()
    small_scan(checkpoint=tmp_path)
    assert solved == [8, 12, 16]


def test_a_stored_folder_of_format_1_opens_whole(tmp_path, solved):
    for path in (DATA / "checkpoint-v1").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    result = small_scan(params=np.array([1.0, 4.0]), checkpoint=tmp_path)
    assert solved == []
    assert_allclose(result.energies, [[1, 3, 5], [2, 6, 10]], rtol=1e-5)


@pytest.mark.slow
def test_a_scan_killed_in_the_middle_of_a_write_resumes(tmp_path, solved):
    killed = subprocess.run([sys.executable, WORKER, "die", tmp_path], capture_output=True, timeout=300)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    resumed = small_scan(checkpoint=tmp_path)
    assert solved == [8, 12, 16]
    assert not list(tmp_path.glob("*.unfinished"))
    assert_allclose(resumed.energies, small_scan().energies, rtol=1e-13)


@pytest.mark.quick
def test_two_devices():
    result = json.loads(run_python(WORKER, "devices", JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu"))
    assert_allclose(result["few"], small_scan().energies, rtol=1e-12)
    assert_allclose(np.array(result["all"])[:, :3], result["few"], rtol=1e-12)


@pytest.mark.quick
def test_solve_inside_shard_map():
    found = json.loads(run_python(WORKER, "sharded", JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu"))
    assert_allclose(found, [[1, 2, 1, 2]] * 3, rtol=1e-4)


@pytest.mark.slow
def test_two_hosts_on_loopback_with_a_checkpoint(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    options = {"stdout": subprocess.PIPE, "text": True, "env": environment | {"JAX_PLATFORMS": "cpu"}}
    hosts = [subprocess.Popen([sys.executable, WORKER, "host", tmp_path, str(port), rank], **options) for rank in "01"]
    try:
        outputs = [host.communicate(timeout=300)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for output in outputs:
        result = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        assert_allclose(result["first"], small_scan().energies, rtol=1e-12)
        assert result["resumed"] == result["first"]
        assert result["refused"]


@pytest.mark.parametrize(
    ("error", "message", "options"),
    [
        (ValueError, "leading axis", {"params": 1.0}),
        (ValueError, "leading axis", {"params": (np.ones(2), np.ones(3))}),
        (ValueError, "levels must be a number", {"levels": "bound"}),
        (ValueError, "N - 1 = 2", {"N": [3, 30]}),
        (ValueError, "L needs N", {"N": None}),
        (ValueError, "chunk", {"chunk": 0}),
        (ValueError, "JAX_NUM_CPU_DEVICES", {"devices": 999}),
        (TypeError, "devices", {"devices": "gpu"}),
        (TypeError, "must be a Schrodinger", {"family": lambda k: k}),
        (ValueError, "L, if not a number", {"family": lambda k: spring(np.exp(k)), "L": "best"}),
        (ValueError, "one number for one x", {"family": lambda k: spring(np.ones(2) * k)}),
    ],
)
def test_bad_input(error, message, options):
    with pytest.raises(error, match=message):
        small_scan(**options)
