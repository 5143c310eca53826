"""What a checkpoint knows of its members, who may use its folder, and its stored formats."""

import errno
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import DATA

import lsfjax as lsf
from lsfjax._problem.family import Outline
from lsfjax._scan import lock
from lsfjax._scan.checkpoint import Checkpoint
from lsfjax._scan.family import Family, Members
from lsfjax._scan.fingerprint import differing, fingerprints
from lsfjax._scan.rows import Rows

T = np.linspace(0, 1, 5)


def blend(t, extra=lambda x: 0.0, **options):
    return lsf.Schrodinger(lambda x: (1 - t) * x**2 + t * x**4 + extra(x), **options)


def spring(k):
    return lsf.Schrodinger(lambda x: k * x * x, mass=0.5)


def small_scan(folder, family=spring, params=(1.0, 2.0, 3.0, 4.0)):
    return lsf.scan(family, np.array(params), 3, N=24, L=5.0, chunk=8, checkpoint=folder)


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def changed(first, second, failed=False):
    """The members of T that a checkpoint would tell apart, had they been solved on (-5, 5)."""
    rows = Rows.blank((len(T), 1), 1, Outline())
    if not failed:
        rows.L[:], rows.center[:], rows.energies[:] = 5.0, 0.0, 3.0
    prints = [fingerprints(Family(family, Members(T)), 0, rows) for family in (first, second)]
    return np.flatnonzero(differing(*prints)).tolist()


def untraced(family):
    """The same members, sampled without compiling."""
    return lambda t: family(float(t))


@pytest.mark.parametrize(
    "options",
    [
        {"extra": lambda x: 1e-9 * x**2},
        {"extra": lambda x: jnp.where(abs(x - 1.2345) < 0.005, 1e-6, 0.0)},
        {"extra": lambda x: jnp.where(abs(x - 60) < 10, -1e9, 0.0)},
        {"mass": 1 + 1e-9},
        {"mass": lambda x: 1 + 1e-9 * x},
        {"domain": (-9, 9 + 1e-8)},
        {"domain": (-9, np.inf)},
        {"breakpoints": [0.0]},
        {"boundary": "neumann"},
        {"boundary": "periodic"},
        {"boundary": lsf.Robin(1, 1e-12)},
    ],
)
def test_a_change_to_one_member_shows_in_that_member(options):
    base = {"domain": (-np.inf, np.inf) if "extra" in options else (-9, 9)}
    other = untraced(lambda t: blend(t, **base | (options if t == 0.25 else {})))
    assert changed(untraced(lambda t: blend(t, **base)), other) == [1]


def test_a_member_that_failed_is_known_too():
    assert changed(untraced(lambda t: blend(t, jnp.log)), untraced(blend), failed=True) == [0, 1, 2, 3, 4]
    assert changed(untraced(lambda t: blend(t, mass=t)), untraced(lambda t: blend(t, mass=t or 1))) == [0]


@pytest.mark.quick
def test_a_rewrite_that_rounds_and_overflows_otherwise_is_the_same_potential():
    def squared(t):
        return lsf.Schrodinger(lambda x: 100 * (1 + t) * (1 - jnp.exp(-x)) ** 2, mass=1 + t)

    def expanded(t):
        return lsf.Schrodinger(
            lambda x: (100 + 100 * t) * (1 - 2 * jnp.exp(-x) + jnp.exp(-2 * x)), mass=lambda x: 1 + t
        )

    assert changed(squared, expanded) == []
    assert changed(expanded, untraced(squared)) == []


def test_inner_members_are_compared_when_the_end_members_are_invalid(tmp_path):
    def family(k, power=1):
        return lsf.Schrodinger(lambda x: k**power * x * x, mass=float(k))

    with pytest.warns(lsf.ConvergenceWarning, match="2 failed"):
        small_scan(tmp_path, family, [-1.0, 1.0, 2.0, -1.0])
    before = content(tmp_path)
    with pytest.raises(ValueError, match=r"another potential.*member 2"):
        small_scan(tmp_path, lambda k: family(k, 2), [-1.0, 1.0, 2.0, -1.0])
    assert content(tmp_path) == before


@pytest.mark.quick
def test_a_stored_folder_of_format_2_opens_whole(tmp_path):
    shutil.copytree(DATA / "checkpoint-v2", tmp_path, dirs_exist_ok=True)
    assert_allclose(small_scan(tmp_path, params=[1.0, 4.0]).energies, [[1, 3, 5], [2, 6, 10]], rtol=1e-5)
    assert content(tmp_path) == content(DATA / "checkpoint-v2")


def test_a_partly_finished_folder_of_format_1_knows_its_inner_members_and_resumes(tmp_path):
    shutil.copytree(DATA / "checkpoint-v1-partial", tmp_path, dirs_exist_ok=True)
    stiffness = [1.0, 1.5, 2.0, 2.5, 3.0, 3.25, 3.5, 4.0, 3.75]
    before = content(tmp_path)
    with pytest.raises(ValueError, match=r"another potential.*member 2"):
        small_scan(tmp_path, lambda k: spring(k + 1e-8 * (float(k) == 2)), stiffness)
    assert content(tmp_path) == before
    for _ in range(2):
        result = small_scan(tmp_path, params=stiffness)
        assert_allclose(result.energies, np.sqrt(stiffness)[:, None] * [1, 3, 5], rtol=1e-5)
    assert content(tmp_path)["chunk-000000.npz"] == before["chunk-000000.npz"]
    assert json.loads(content(tmp_path)["scan.json"])["format_version"] == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_that_a_windows_editor_has_saved(tmp_path, encoding):
    shutil.copytree(DATA / "checkpoint-v2", tmp_path, dirs_exist_ok=True)
    manifest = tmp_path / "scan.json"
    manifest.write_text(manifest.read_text(), encoding=encoding, newline="\r\n")
    before = content(tmp_path)
    small_scan(tmp_path, params=[1.0, 4.0])
    assert content(tmp_path) == before


def test_a_folder_with_only_clutter_is_used(tmp_path):
    clutter = {".DS_Store", "Thumbs.db", "Desktop.ini", "._chunk-000000.npz", ".gitkeep"}
    for name in clutter:
        (tmp_path / name).touch()
    small_scan(tmp_path)
    assert content(tmp_path).keys() == {*clutter, "scan.json", "chunk-000000.npz"}


@pytest.mark.quick
def test_a_second_scan_on_a_live_folder_is_refused(tmp_path, monkeypatch):
    save = Checkpoint.save

    def save_with_a_rival(*arguments):
        with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="in use by another scan"):
            pool.submit(small_scan, tmp_path).result()
        save(*arguments)

    monkeypatch.setattr(Checkpoint, "save", save_with_a_rival)
    small_scan(tmp_path)
    assert content(tmp_path).keys() == {"scan.json", "chunk-000000.npz"}
    small_scan(tmp_path)


def test_a_filesystem_without_locks(tmp_path, monkeypatch):
    def unsupported(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "_lock", unsupported)
    small_scan(tmp_path)
    assert content(tmp_path).keys() == {"scan.json", "chunk-000000.npz"}
