"""`scan` over up to a million quartic wells, to the default tolerance, and beside a hand-written jit and vmap."""

import contextlib
import json
import os
import sys

import jax
import numpy as np
from common import LEVELS, error, in_fresh_process, once, peak_megabytes, quartic, quartics, race, table

import lsfjax as lsf


def measure(count):
    wells = quartics(count)
    first, _ = once(lambda: lsf.scan(quartic, wells[:50_000], devices=jax.devices(), progress=False))
    seconds, result = once(lambda: lsf.scan(quartic, wells, devices=jax.devices(), progress=False))
    held = (wells.nbytes + sum(field.nbytes for field in vars(result).values())) / 2**20
    peak, checked = peak_megabytes(), np.arange(0, count, count // 100)
    worst = error(
        result.energies[checked], np.array([lsf.solve(quartic(abc), rtol=1e-12).energies for abc in wells[checked]])
    )
    assert result.converged.all()
    return [f"{seconds:.1f}", f"{peak:.0f}", f"{peak - held:.0f}", f"{worst:.0e}", f"{first:.0f}"]


def against_hand_written():
    wells = quartics(2**15)

    @jax.jit
    @jax.vmap
    def kernel(abc):
        s = lsf.solve(quartic(abc), LEVELS, N=48, L="auto")
        return s.energies, s.errors, s.converged, s.status, s.mesh.L, s.mesh.center

    def by_hand():
        return [np.concatenate(parts) for parts in zip(*map(kernel, wells.reshape(-1, 1024, 3)), strict=True)]

    contenders = {"hand": by_hand, "scan": lambda: lsf.scan(quartic, wells, N=48, L="auto", progress=False).energies}
    assert error(contenders["scan"](), by_hand()[0]) < 1e-11
    times = race(contenders, 5)
    print(f"At N = 48, scan takes {times['scan'] / times['hand']:.2f} times as long as the hand-written loop.\n")


def scaling():
    """The gain from a second core, and the cost of ten times the members. The contenders take turns."""
    wells, cores = quartics(160_000), sorted(os.sched_getaffinity(0))

    def scan(count, devices=1):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores[:devices])
        return lsf.scan(quartic, wells[:count], devices=devices, progress=False)

    scan(16_000), scan(16_000, 2)
    times = race({devices: lambda devices=devices: scan(32_000, devices) for devices in (1, 2)}, 4)
    small = [once(lambda: scan(16_000))[0] for _ in range(5)]
    large = once(lambda: scan(160_000))[0]
    small += [once(lambda: scan(16_000))[0] for _ in range(5)]
    return times[1] / times[2], large / np.mean(small)


def in_turns():
    if sys.platform == "linux" and jax.default_backend() == "cpu":
        gain, cost = in_fresh_process(__file__, "scaling", cores=2)
        print(f"Two cores are {gain:.2f} times as fast as one. Ten times the members take {cost:.1f} times as long.\n")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(scaling() if sys.argv[1] == "scaling" else measure(int(sys.argv[1]))))
    else:
        runs = [(10**5, 1), (10**6, 1), (10**6, 2)]
        rows = [(f"{count:,}", cores, *in_fresh_process(__file__, count, cores=cores)) for count, cores in runs]
        header = ["Wells", "Cores", "Seconds", "Peak MB", "MB beyond the results", "Worst error of 100", "Warm-up, s"]
        table(header, rows)
        against_hand_written()
        in_turns()
