"""The scans of test_scan.py that need a process of their own."""

import json
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import lsfjax as lsf


def scan(levels=3, **options):
    def spring(k):
        return lsf.Schrodinger(lambda x: k * x * x, mass=0.5)

    return lsf.scan(
        spring, np.linspace(1, 4, 20), levels, **{"N": 24, "L": 5.0, "chunk": 4} | options
    ).energies.tolist()


def die(folder):
    writes = []

    def fsync(_):
        writes.append(_)
        if len(writes) == 4:  # the manifest and two chunks are in place
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = fsync
    scan(checkpoint=folder)


def devices():
    print(json.dumps({"few": scan(devices=jax.devices(), chunk=7), "all": scan(23, devices=2, chunk=20)}))


def sharded():
    """A user's own shard_map, with JAX's check of which values differ between devices left on."""
    devices, split = jax.sharding.Mesh(np.array(jax.devices()), ("i",)), jax.sharding.PartitionSpec("i")

    def ground(k):
        spectra = [
            lsf.solve(lsf.Schrodinger(lambda x: k * x * x, mass=0.5), 1, N=24, L=L) for L in (5.0, "auto", "pms")
        ]
        return [spectrum.energies[0] + spectrum.errors[0] for spectrum in spectra]

    mapped = jax.jit(jax.shard_map(jax.vmap(ground), mesh=devices, in_specs=split, out_specs=split))
    print(json.dumps(np.array(mapped(np.array([1.0, 4.0] * 2))).tolist()))


def host(folder, port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    keep_collectives_on_loopback()
    result = {"first": scan(devices=jax.devices(), checkpoint=folder)}
    if rank == "0":
        (Path(folder) / "chunk-000002.npz").unlink()
    result["resumed"] = scan(devices=jax.devices(), checkpoint=folder)
    try:
        scan(2, devices=jax.devices(), checkpoint=folder)
    except (ValueError, RuntimeError) as error:
        result["refused"] = "checkpoint" in str(error)
    print(json.dumps(result), flush=True)


def keep_collectives_on_loopback():
    """Gloo listens on the host name's address, and JAX has no public setting to change that."""
    from jaxlib import _jax

    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = lambda **options: make(**options, hostname="127.0.0.1")


if __name__ == "__main__":
    {"die": die, "devices": devices, "host": host, "sharded": sharded}[sys.argv[1]](*sys.argv[2:])
