"""`scan` over up to a million quartic wells, to the default tolerance, and beside a hand-written jit and vmap."""

import json
import sys

import jax
import numpy as np
from common import LEVELS, error, in_fresh_process, once, peak_megabytes, quartic, quartics, race, table

import lsfjax as lsf

WARM_UP = 100_000  # wells, which are enough to be compiled


def measure(count):
    wells = quartics(count)
    first, _ = once(lambda: lsf.scan(quartic, wells[:WARM_UP], progress=False))
    seconds, result = once(lambda: lsf.scan(quartic, wells, progress=False))
    held = (wells.nbytes + sum(field.nbytes for field in vars(result).values())) / 2**20
    peak, checked = peak_megabytes(), np.arange(0, count, count // 100)
    worst = error(
        result.energies[checked], np.array([lsf.solve(quartic(abc), rtol=1e-12).energies for abc in wells[checked]])
    )
    assert result.converged.all()
    return [f"{seconds:.2f}", f"{peak:.0f}", f"{peak - held:.0f}", f"{worst:.0e}", f"{first:.1f}"]


def against_hand_written():
    wells = quartics(2**17)

    @jax.jit
    @jax.vmap
    def kernel(abc):
        s = lsf.solve(quartic(abc), LEVELS, N=48, L="auto")
        return s.energies, s.errors, s.converged, s.status, s.mesh.L, s.mesh.center

    def by_hand():
        return [np.concatenate(parts) for parts in zip(*map(kernel, wells.reshape(-1, 1024, 3)), strict=True)]

    contenders = {"hand": by_hand, "scan": lambda: lsf.scan(quartic, wells, N=48, L="auto", progress=False).energies}
    assert error(contenders["scan"](), by_hand()[0]) < 1e-11
    times = race(contenders)
    print(f"At N = 48, scan takes {times['scan'] / times['hand']:.2f} times as long as the hand-written loop.\n")


def second_core():
    """Processes with one core and with two take turns. Each times its compiled scan of 100,000 wells."""
    rounds = [[in_fresh_process(__file__, "timed", cores=cores) for cores in (1, 2)] for _ in range(2)]
    one, two = np.min(rounds, axis=0)
    print(f"Two cores are {one / two:.2f} times as fast as one.\n")


def timed():
    wells = quartics(100_000)
    lsf.scan(quartic, wells[:WARM_UP], progress=False)
    return once(lambda: lsf.scan(quartic, wells, progress=False))[0]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(timed() if sys.argv[1] == "timed" else measure(int(sys.argv[1]))))
    else:
        rows = [(f"{count:,}", *in_fresh_process(__file__, count)) for count in (20_000, 100_000, 1_000_000)]
        table(["Wells", "Seconds", "Peak MB", "MB beyond the results", "Worst error of 100", "Warm-up, s"], rows)
        against_hand_written()
        second_core()
