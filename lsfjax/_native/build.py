"""Compile the C++ kernels. `pip install` runs this file by its path, so it imports nothing from the package.

Run it yourself after changing the C++: `python lsfjax/_native/build.py`, followed by any further compiler flags.
"""

import concurrent.futures
import hashlib
import importlib.util
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).parent / "src"
LIBRARY = Path(__file__).parent / "compiled" / "libkernels.so"

# No fast-math: the kernels rely on NaN, on infinity and on signed zeros.
_FLAGS = "-std=c++17 -O3 -fPIC -pthread -fvisibility=hidden -fno-math-errno -fno-trapping-math -ffp-contract=fast"
_X86_TARGETS = {
    "avx2": "-mavx2 -mfma",
    "avx512": "-mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mprefer-vector-width=512",
}


def sources_digest() -> str:
    """The library holds this, so that one which is older than its sources is not used."""
    files = sorted(path for path in SOURCES.iterdir() if path.suffix in (".h", ".cc"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:16]


def ffi_headers() -> Path:
    """Those that jaxlib ships. It is found but not imported, which would load all of XLA."""
    spec = importlib.util.find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise OSError("jaxlib, whose headers the kernels need, is not installed.")
    return Path(spec.origin).parent / "include"


def build(flags: Sequence[str] = (), library: Path = LIBRARY) -> None:
    """Raises `OSError` if there is no compiler, or if it fails. `CXX` and `CXXFLAGS` are honored."""
    compiler = [
        *shlex.split(os.environ.get("CXX", "c++")),
        *_FLAGS.split(),
        *shlex.split(os.environ.get("CXXFLAGS", "")),
    ]
    compiler += flags
    for_x86 = "x86_64" in _run([*compiler, "-dumpmachine"])
    targets = {"baseline": "", **(_X86_TARGETS if for_x86 else {})}
    shared = ["-isystem", str(ffi_headers()), f'-DLSFJAX_SOURCES_DIGEST="{sources_digest()}"']
    units = [[*shared, str(path)] for path in sorted(SOURCES.glob("*.cc")) if path.name != "kernels.cc"]
    units += [[f"-DLSFJAX_TARGET={name}", *more.split(), str(SOURCES / "kernels.cc")] for name, more in targets.items()]

    library.parent.mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=library.parent) as scratch,
        concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool,
    ):
        objects = [f"{scratch}/{index}.o" for index in range(len(units))]
        list(pool.map(_run, ([*compiler, "-c", *unit, "-o", name] for unit, name in zip(units, objects, strict=True))))
        _run([*compiler, "-shared", *objects, "-o", f"{scratch}/linked"])
        os.replace(f"{scratch}/linked", library)  # a process that has the old one loaded keeps it


def _run(command: list[str]) -> str:
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        raise OSError(f"{shlex.join(command)} failed:\n{result.stderr}")
    return result.stdout


if __name__ == "__main__":
    build(sys.argv[1:])
