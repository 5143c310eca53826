"""Ten levels at growing N: the kernel against `eigvalsh` of the same matrices, with peak memory."""

import json
import sys

import jax
import jax.numpy as jnp
from common import LEVELS, error, in_fresh_process, once, peak_megabytes, quartic, quartics, race, table

import lsfjax as lsf


def measure(N):
    wells = quartics(max(8, min(2048, 2**23 // N**2)))
    ours = jax.jit(jax.vmap(lambda abc: lsf.solve(quartic(abc), LEVELS, N=N, L=5.0).energies))
    plain = jax.jit(jax.vmap(lambda abc: jnp.linalg.eigvalsh(lsf.hamiltonian(quartic(abc), N, 5.0))[:LEVELS]))
    first, energies = once(lambda: ours(wells))
    memory, difference = peak_megabytes(), error(energies, plain(wells))
    times = race({"ours": lambda: ours(wells), "plain": lambda: plain(wells)})
    each, ratio = 1e6 * times["ours"] / len(wells), times["plain"] / times["ours"]
    return [N, len(wells), f"{each:.0f}", f"{ratio:.1f}", f"{difference:.0e}", f"{first:.1f}", f"{memory:.0f}"]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        header = ["N", "Wells", "µs a well", "Speed against eigvalsh", "Difference", "First call, s", "Peak MB"]
        table(header, [in_fresh_process(__file__, 2**power) for power in range(5, 11)])
