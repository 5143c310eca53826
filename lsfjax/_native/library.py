"""Load the compiled kernels, or find out why they cannot be used."""

import ctypes
import functools
import os
import re
import warnings
from typing import NamedTuple

import jax
import scipy.linalg.cython_lapack

from . import build

TARGET = "lsfjax_kernels"
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")  # numbered as in run.h
_REINSTALL = (
    "Install a C++ compiler, and then lsfjax again with `pip install --force-reinstall --no-deps --no-cache-dir`. "
    "Without those flags, pip skips the build."
)


class Loaded(NamedTuple):
    library: ctypes.CDLL | None
    reason: str = ""  # why there is none. It is empty if the user has turned it off


@functools.cache
def load() -> Loaded:
    if os.environ.get("LSFJAX_NATIVE") == "0":
        return Loaded(None)
    if not build.LIBRARY.exists():
        return Loaded(None, "they were not built, since no C++ compiler worked during the installation")
    try:
        library = ctypes.CDLL(str(build.LIBRARY))
        library.lsfjax_sources_digest.restype = ctypes.c_char_p
        if library.lsfjax_sources_digest().decode() != build.sources_digest():
            return Loaded(None, "they were built from other sources than these")
        library.lsfjax_use_lapack(_lapack("dsyevx"), _lapack("dsyevd"))
    except (OSError, AttributeError, KeyError, ValueError) as error:
        return Loaded(None, f"they cannot be loaded ({error})")
    return Loaded(library)


@functools.cache
def load_for_xla() -> Loaded:
    """The same, made known to XLA. This starts JAX's CPU backend, so it waits until something is traced."""
    loaded = load()
    if loaded.library is None:
        return loaded
    try:
        if loaded.library.lsfjax_ffi_version() > _ffi_version():
            return Loaded(None, f"they were built for a newer jaxlib than that of jax {jax.__version__}")
        # With the backend running, XLA judges the handler at once. Otherwise a refusal would break the backend later.
        jax.local_devices(backend="cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(loaded.library.lsfjax_handler), platform="cpu")
    except (OSError, RuntimeError, ValueError) as error:
        return Loaded(None, f"jax {jax.__version__} cannot load them ({error})")
    return loaded


def _ffi_version() -> int:
    header = (build.ffi_headers() / "xla" / "ffi" / "api" / "c_api.h").read_text(encoding="utf-8")
    major, minor = map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))
    return 1000 * major + minor


def _lapack(name: str) -> ctypes.c_void_p:
    """The address of a routine that SciPy exports to Cython. The capsule's name is its signature."""
    capsule = scipy.linalg.cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if b"int *" not in name_of(capsule):
        raise ValueError("this SciPy's LAPACK takes 64-bit integers")
    return ctypes.c_void_p(pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule)))


def has_kernels() -> bool:
    return load().library is not None


def instruction_sets() -> tuple[str, ...]:
    """Those that this processor has, the best last."""
    library = load().library
    return () if library is None else INSTRUCTION_SETS[: library.lsfjax_best_instruction_set() + 1]


def route() -> str:
    """Whether the kernels run, and with which instructions or why not."""
    if has_kernels():
        running = f"running, with {instruction_sets()[-1]} instructions"
        reason = load_for_xla().reason
        return f"{running}, but not in compiled code, as {reason}. {_REINSTALL}" if reason else running
    return f"not running, as {load().reason}. {_REINSTALL}" if load().reason else "not running, as LSFJAX_NATIVE is 0"


@functools.cache
def warn_once_of_the_slow_route() -> None:
    if (reason := load_for_xla().reason) and jax.default_backend() == "cpu":
        warnings.warn(
            f"Large batches run many times slower without lsfjax's native kernels, and {reason}. "
            f"{_REINSTALL} Or set LSFJAX_NATIVE=0 to do without them quietly.",
            RuntimeWarning,
            stacklevel=2,
        )
