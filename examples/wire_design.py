"""Tune the shape of an elliptic GaAs wire in AlGaAs, by Newton's method, until its lowest transition is 30 meV."""

import jax
import jax.numpy as jnp
from pictures import panels, save

import lsfjax as lsf

HBAR, RADIUS, WANTED = 76.1996**0.5, 8.0, 30.0  # The units are meV, nm and electron masses.


def wire(stretch):
    """The cross section keeps the area of a circle."""

    def is_inside(x, y):
        return (x / stretch) ** 2 + (y * stretch) ** 2 < RADIUS**2

    return lsf.SchrodingerND(
        lambda x, y: jnp.where(is_inside(x, y), 0.0, 300.0),
        mass=lambda x, y: jnp.where(is_inside(x, y), 0.067, 0.092),
        dims=2,
        hbar=HBAR,
    )


def transition(stretch):
    spectrum = lsf.solve(wire(stretch), 2, rtol=1e-3)
    return spectrum.energies[1] - spectrum.energies[0]


stretch, history = 1.1, []
for _ in range(4):
    energy, slope = jax.value_and_grad(transition)(stretch)
    history.append((stretch, float(energy)))
    print(f"With the stretch {stretch:.4f}, the transition is {energy:.2f} meV.")
    stretch -= float((energy - WANTED) / slope)

progress, *maps = panels(1, 3, width=4.0, height=3.2)
progress.plot(*zip(*history, strict=True), "o-")
progress.axhline(WANTED, color="0.5", linestyle="--")
progress.set(xlabel="stretch", ylabel="transition / meV", title="Newton's steps")
for ax in lsf.solve(wire(stretch), 2, rtol=1e-3).plot(maps):
    ax.set(xlabel="x / nm", ylabel="y / nm", aspect="equal")
save("wire_design")
