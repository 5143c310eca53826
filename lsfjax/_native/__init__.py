"""The hot loops in C++, and the way to them. Each has a portable twin beside its caller."""

from .calls import Kernel, call, cores, native_or, surely_on_cpu
from .config import show_config
from .library import has_kernels, instruction_sets, warn_once_of_the_slow_route

__all__ = [
    "Kernel",
    "call",
    "cores",
    "has_kernels",
    "instruction_sets",
    "native_or",
    "show_config",
    "surely_on_cpu",
    "warn_once_of_the_slow_route",
]
