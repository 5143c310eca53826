"""Ten levels of 2,048 quartic wells to 1e-10, each solver at the cheapest setting that gets there."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pyslise
import scipy.linalg
from common import LEVELS, TOLERANCE, error, once, peak_megabytes, potential, quartic, quartics, race, snug_box, table

import lsfjax as lsf

WELLS = quartics(2048)


def levels(abc, N):
    return lsf.solve(quartic(abc), LEVELS, N=N, L="auto").energies


def ours(N):
    return functools.partial(jax.jit(jax.vmap(lambda abc: levels(abc, N))), WELLS)


def ours_with_gradients(N):
    """The levels and all thirty derivatives."""
    jacobian = jax.jacfwd(lambda abc: (levels(abc, N),) * 2, has_aux=True)
    return functools.partial(jax.jit(jax.vmap(jacobian)), WELLS)


def ours_with_errors(N):
    def both(abc):
        spectrum = lsf.solve(quartic(abc), LEVELS, N=N, L="auto")
        return spectrum.energies, spectrum.errors

    return functools.partial(jax.jit(jax.vmap(both)), WELLS)


def pms_parts(N):
    """For a quartic the PMS condition is a cubic in L^2. The peers get that shortcut."""
    u, kinetic = np.asarray(lsf.basis.grid(N)), -np.asarray(lsf.basis.little_sinc_matrix(N))

    def length(abc):
        s = 100.0
        for _ in range(20):
            a, c = abc[0] * (u**2).sum(), 2 * abc[2] * (u**4).sum()
            s = s - (s * s * (a + c * s) - kinetic.trace()) / (s * (2 * a + 3 * c * s))
        return s**0.5

    return u, kinetic, length


def plain_jax(N):
    u, kinetic, length = pms_parts(N)

    def one(abc):
        L = length(abc)
        return jnp.linalg.eigvalsh(kinetic / L**2 + jnp.diag(potential(abc, L * u)))[:LEVELS]

    return functools.partial(jax.jit(jax.vmap(one)), WELLS)


def scipy_loop(N):
    u, kinetic, length = pms_parts(N)

    def one(abc, L):
        matrix = kinetic / L**2 + np.diag(potential(abc, L * u))
        return scipy.linalg.eigvalsh(matrix, driver="ev", check_finite=False)[:LEVELS]

    return lambda: np.array([one(abc, L) for abc, L in zip(WELLS, length(WELLS.T), strict=True)])


def matslise(setting, reference):
    tolerance, exponent = setting
    jobs = [(abc.tolist(), snug_box(abc, E[-1], exponent)) for abc, E in zip(WELLS, reference, strict=True)]

    def one(a, b, c, box):
        solver = pyslise.Pyslise(lambda x: x * x * (a + x * (b + x * c)), *box, tolerance=tolerance)
        found = dict(solver.eigenvaluesByIndex(0, LEVELS, (0, 1)))
        return [found.get(index, np.inf) for index in range(LEVELS)]

    return lambda: np.array([one(*abc, box) for abc, box in jobs])


def cheapest(make, settings, reference):
    for setting in settings:
        solver = make(setting)
        if error(solver(), reference) <= TOLERANCE:
            return setting, solver
    raise RuntimeError(f"{make} never reached the tolerance")


def main():
    first_call, _ = once(ours(48))
    memory = peak_megabytes()
    reference = np.asarray(plain_jax(112)())  # another box and another eigensolver than ours
    N, solver = cheapest(ours, range(46, 80), reference)
    plain_N, plain = cheapest(plain_jax, range(60, 112, 2), reference)
    settings = [(float(f"{lead}e-{digits}"), 12) for digits in range(7, 13) for lead in (10, 5, 2)]
    setting, peer = cheapest(lambda setting: matslise(setting, reference), settings, reference)
    contenders = {
        f"lsfjax, N = {N}": solver,
        "lsfjax with gradients": ours_with_gradients(N),
        "lsfjax with error estimates": ours_with_errors(N),
        f"plain JAX, PMS, N = {plain_N}": plain,
        f"SciPy loop, PMS, N = {plain_N}": scipy_loop(plain_N),
        f"pyslise, tolerance {setting[0]:g}": peer,
    }
    results = [function() for function in contenders.values()]
    results[1:3] = results[1][1], results[2][0]
    times = race(contenders, 5)
    slowest = list(times.values())[-1]
    rows = [
        (name, f"{1e6 * time / len(WELLS):.1f}", f"{slowest / time:.1f}", f"{error(result, reference):.0e}")
        for (name, time), result in zip(times.items(), results, strict=True)
    ]
    table(["Solver", "µs a well", "Speed against pyslise", "Worst error"], rows)
    break_even = first_call / (slowest - next(iter(times.values()))) * len(WELLS)
    print(f"lsfjax's first call took {first_call:.1f} s with compilation; the process peaked at {memory:.0f} MB.")
    print(f"With that wait included, it beats pyslise from {break_even:.0f} wells on.\n")


if __name__ == "__main__":
    main()
