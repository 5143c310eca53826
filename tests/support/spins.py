"""Two channels, and references for the terms that couple their slopes."""

import jax
import jax.numpy as jnp
import numpy as np

ONE, SX, SY, SZ = np.eye(2), np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
_TURN = np.array([[0.8, 0.6j], [0.6j, 0.8]])


def turned(values):
    """The matrix with these two eigenvalues, in a basis that hides that its channels are uncoupled."""
    return _TURN @ jnp.diag(jnp.asarray(values)) @ _TURN.conj().T


def assert_levels(found, exact, slack=2e-14):
    """They must have converged, and lie within their errors. `slack` is the relative error of the reference."""
    assert found.energies.shape == np.shape(exact)
    assert found.converged.all()
    np.testing.assert_array_less(abs(found.energies - np.array(exact)), found.errors + slack * np.abs(exact).max())


def plane_wave_levels(potential, mass, vector_potential, momentum_coupling, hbar, k, count=61):
    """The levels on a ring of length 2 pi, from the Hamiltonian as it is written, by Fourier collocation."""
    x, orders = 2 * np.pi * np.arange(count) / count, np.arange(count) - count // 2
    waves = np.exp(1j * np.outer(x, orders)) / count**0.5

    def matrix(f):
        return np.einsum("jab,jk->jakb", np.array(jax.vmap(f)(x)), np.eye(count)).reshape(2 * count, -1)

    P = np.kron(waves @ np.diag(hbar * (orders + k)) @ waves.conj().T, ONE) - matrix(vector_potential)
    B = matrix(momentum_coupling)
    H = P @ np.linalg.inv(matrix(mass)) @ P / 2 + (B @ P + P @ B.conj().T) / 2 + matrix(potential)
    vectors = np.linalg.eigh(H)[1]
    return np.einsum("ij,ij->j", vectors.conj(), H @ vectors).real
