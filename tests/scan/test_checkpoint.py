"""What a checkpoint knows of its members, who may use its folder, and its stored formats."""

import errno
import functools
import itertools
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import DATA
from spins import ONE, SX, SY, SZ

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


def on_one_axis(t, **options):
    return lsf.Schrodinger(lambda x: (1 + t) * x * x * ONE, domain=(0, 9), **options)


def on_two_axes(t, **options):
    return lsf.SchrodingerND(lambda x, y: ((1 + t) * x * x + y * y) * ONE, domain=[(0, 9), (0, 3)], **options)


ONE_AXIS = [
    {},
    {"vector_potential": lambda x: 0.5},
    {"vector_potential": lambda x: -0.5},
    {"vector_potential": lambda x: 0.5 + 1e-8 * x},
    {"vector_potential": lambda x: 0.5 * SX},
    {"vector_potential": lambda x: -0.5 * SX},
    {"momentum_coupling": lambda x: 0.5},
    {"momentum_coupling": lambda x: 0.5j},
    {"momentum_coupling": lambda x: -0.5j},
    {"momentum_coupling": lambda x: SY},
    {"momentum_coupling": lambda x: -SY},
    {"momentum_coupling": lambda x: SY + 1e-8j * SZ},
    {"mass": (1.0, 2.0)},
    {"mass": (2.0, 1.0)},
    {"mass": (1.0, 2 + 1e-8)},
    {"mass": ONE + SY / 2},
    {"mass": ONE - SY / 2},
    {"mass": lambda x: jnp.array([1.0, 2 + 1e-8 * x])},
    {"ell": (0, 1)},
    {"ell": (1, 0)},
    {"coordinates": "polar"},
    {"coordinates": "spherical"},
    {"coordinates": "spherical", "ell": (0, 1)},
]
TWO_AXES = [
    {},
    {"mass": lambda x, y: 1 + 1e-8 * x},
    {"mass": lambda x, y: [1.0, 1 + 1e-8 * x]},
    {"mass": ONE + 1e-8 * SX},
    {"mass": ONE - 1e-8 * SX},
    {"vector_potential": lambda x, y: (y, 0)},
    {"vector_potential": lambda x, y: (-y, 0)},
    {"vector_potential": lambda x, y: (0, y)},
    {"vector_potential": lambda x, y: (y, 1e-8 * x)},
    {"momentum_coupling": lambda x, y: (SY, -SX)},
    {"momentum_coupling": lambda x, y: (SY, SX)},
    {"momentum_coupling": lambda x, y: (-SY, -SX)},
    {"coordinates": "polar"},
    {"coordinates": "cylindrical"},
    {"coordinates": "spherical"},
    {"coordinates": "cylindrical", "m": 1},
    {"coordinates": "cylindrical", "m": -1},
    {"coordinates": lambda x, y: (x + y / 2, y)},
    {"coordinates": lambda x, y: (x + y / 2 + 1e-8 * x * y, y)},
    {"coordinates": lambda x, y: (x + y / 2 + 1, y)},
    {"coordinates": lambda x, y: (x + y / 2, y), "m": 0},
    {"breakpoints": [[1.0], []]},
    {"breakpoints": [[1 + 1e-8], []]},
    {"breakpoints": [[], [1.0]]},
    {"boundary": "neumann"},
    {"boundary": ["dirichlet", "neumann"]},
    {"boundary": ["dirichlet", ("dirichlet", "neumann")]},
    {"boundary": ["dirichlet", "periodic"]},
    {"boundary": ["dirichlet", "antiperiodic"]},
    {"boundary": lsf.Robin(1, 1)},
    {"boundary": lsf.Robin(1, -1)},
    {"boundary": lsf.Robin(1, 1 + 1e-8)},
]


def prints_of(family, axes):
    """The fingerprints of two members, had they been solved on a box from 0 to 3."""
    rows = Rows.blank((2, 1), 1, Outline(axes))
    rows.L[:], rows.center[:], rows.energies[:] = 1.5, 1.5, 3.0
    return fingerprints(Family(family, Members(T[:2])), 0, rows)


@pytest.mark.parametrize(("family", "axes", "variants"), [(on_one_axis, (), ONE_AXIS), (on_two_axes, (2,), TWO_AXES)])
def test_every_term_shows_and_is_the_same_on_either_route(family, axes, variants):
    families = [functools.partial(family, **options) for options in variants]
    prints = [prints_of(one, axes) for one in families]
    assert np.isfinite(prints).all()
    assert not any(
        differing(prints_of(untraced(one), axes), own).any() for one, own in zip(families, prints, strict=True)
    )
    pairs = itertools.combinations(range(len(prints)), 2)
    assert [(variants[i], variants[j]) for i, j in pairs if not differing(prints[i], prints[j]).all()] == []


def test_a_breakpoint_at_zero_on_an_open_axis_shows():
    def plane(t, **options):
        return lsf.SchrodingerND(lambda x, y: t * x * x + y * y, dims=2, **options)

    assert differing(prints_of(plane, (2,)), prints_of(lambda t: plane(t, breakpoints=[[0.0], []]), (2,))).all()


def test_a_stored_folder_of_several_axes_opens_whole(tmp_path):
    def strip(k):
        domain, boundary = [(-np.inf, np.inf), (0, 1), (0, 2)], ["dirichlet", "dirichlet", "periodic"]
        return lsf.SchrodingerND(lambda x, y, z: k * x * x, domain=domain, boundary=boundary, mass=(0.5, 0.5, 0.1))

    shutil.copytree(DATA / "checkpoint-v2-axes", tmp_path, dirs_exist_ok=True)
    found = lsf.scan(strip, np.array([1.0, 4.0]), 1, N=16, checkpoint=tmp_path, chunk=8)
    assert_allclose(found.energies[:, 0], np.pi**2 + np.array([1, 2]), rtol=1e-6)
    assert content(tmp_path) == content(DATA / "checkpoint-v2-axes")


def test_a_scan_with_another_flux_is_refused(tmp_path):
    def scan(flux):
        def ring(t):
            return lsf.Schrodinger(lambda x: t, domain=(0, 1), boundary="periodic", vector_potential=lambda x: flux)

        return lsf.scan(ring, T, 1, checkpoint=tmp_path).energies[:, 0]

    assert_allclose([scan(1.0), scan(1.0)], [T + 0.5] * 2, rtol=1e-10)
    with pytest.raises(ValueError, match="another potential"):
        scan(1.001)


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
