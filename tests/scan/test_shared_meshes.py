"""Families on elements run in batches, on meshes that few searches have found."""

import jax.numpy as jnp
import numpy as np
import pytest
import wells
from numpy.testing import assert_allclose, assert_array_equal

import lsfjax as lsf
from lsfjax._scan import batches
from lsfjax._scan.family import Family


@pytest.fixture
def alone(monkeypatch):
    """The members that are solved on their own."""
    members, original = [], Family.attempt

    def attempt(family, member, *more, **options):
        members.append(member)
        return original(family, member, *more, **options)

    monkeypatch.setattr(Family, "attempt", attempt)
    return members


@pytest.mark.parametrize("listed", [True, False])
def test_a_jump_that_moves_is_followed_whether_or_not_it_is_listed(listed, alone):
    def square(a):
        return lsf.Schrodinger(lambda x: jnp.where(abs(x) < a, 0.0, 100.0), mass=0.5, breakpoints=[-a, a] * listed)

    widths = np.random.default_rng(0).uniform(2, 4, 150)
    result = lsf.scan(square, widths, 4)
    assert result.converged.all()
    assert_allclose(result.energies, [wells.square_levels(100 * a * a, 4) / a**2 for a in widths], rtol=1e-9)
    assert len(alone) < 5


@pytest.mark.slow
def test_a_wide_family_takes_no_more_searches_when_it_is_shuffled(alone):
    def hydrogen(charge):
        return lsf.Schrodinger(lambda r: -charge / r, domain=(0, np.inf))

    charges, searches = np.geomspace(0.01, 100, 2000), []
    for order in (np.arange(2000), np.random.default_rng(0).permutation(2000)):
        alone.clear()
        result = lsf.scan(hydrogen, charges[order], 2)
        assert result.converged.all()
        assert_allclose(result.energies, -((charges[order, None] / [1, 2]) ** 2) / 2, rtol=1e-9)
        searches.append(len(alone))
    assert searches[1] <= searches[0] + 2 < 100


def test_several_cores_give_the_bits_of_one(monkeypatch):
    def scan(cores):
        monkeypatch.setattr(batches, "cores", lambda: cores)
        return lsf.scan(lambda k: lsf.Schrodinger(lambda x: k * x * x), np.linspace(1, 2, 5000), 3, N=24, L=5.0)

    assert_array_equal(scan(1).energies, scan(3).energies)
