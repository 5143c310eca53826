"""Run the benchmarks: `python benchmarks/run.py`, or name some, as in `python benchmarks/run.py throughput`.

Each runs in a fresh process, on one core unless it says otherwise, and prints Markdown tables.
"""

import os
import platform
import subprocess
import sys
from pathlib import Path

import jax

NAMES = [
    "throughput",
    "sizes",
    "latency",
    "searched",
    "scans",
    "families",
    "lattices",
    "axes",
    "edges",
    "resonances",
    "molecules",
    "fitting",
    "digits",
    "lengths",
]


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}: choose from {', '.join(NAMES)}.")
    device = jax.devices()[0]
    print(f"Device: {device.platform} ({device.device_kind}). Host: {processor()}.", end=" ")
    print(f"Python {platform.python_version()}, jax {jax.__version__}.\n", flush=True)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        environment["BENCHMARK_CORES"] = ",".join(map(str, cores))
        os.sched_setaffinity(0, cores[:1])  # the processes started below inherit this
    else:
        print("This system cannot pin a process, so several cores may be at work.\n")
    for name in names or NAMES:
        print(f"## {name}\n", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], env=environment, check=True)


if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    main(sys.argv[1:])
