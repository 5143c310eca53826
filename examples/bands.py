"""The bands of a crystal of Gaussian wells, with the effective mass at each band's edges."""

import jax
import jax.numpy as jnp
import numpy as np
from pictures import panels, save

import lsfjax as lsf

BANDS = 3


def crystal(k):
    def potential(x):
        return sum(-70 * jnp.exp(-(((x - site) / 0.08) ** 2)) for site in (-1, 0, 1))

    return lsf.Schrodinger(potential, domain=(-0.5, 0.5), boundary=lsf.Bloch(k))


mesh = lsf.solve(crystal(np.pi), BANDS, rtol=1e-12).mesh


def bands(k):
    return lsf.solve(crystal(k), BANDS, mesh=mesh).energies


k = np.linspace(-np.pi, np.pi, 201)
energies, curvatures = jax.jit(jax.vmap(lambda k: (bands(k), jax.jacfwd(jax.jacfwd(bands))(k))))(k)
masses = 1 / curvatures

axes, center, edge = panels(width=6.0, height=4.8), len(k) // 2, -1
axes.plot(k / np.pi, energies)
axes.margins(y=0.1)
for band in range(BANDS):
    print(f"band {band}: effective mass {masses[center, band]:8.5f} at k = 0, and {masses[edge, band]:8.5f} at k = pi")
    for place in (center, edge):
        point, above = (k[place] / np.pi, energies[place, band]), masses[place, band] > 0
        style = {"ha": "center" if place == center else "left", "va": "bottom" if above else "top"}
        axes.annotate(
            f"m* = {masses[place, band]:.3g}", point, (4, 9 if above else -9), textcoords="offset points", **style
        )
axes.set(
    xlabel="k / π", ylabel="energy", xlim=(-1, 1.55), xticks=np.linspace(-1, 1, 5), title="Bands and effective masses"
)
save("bands")
