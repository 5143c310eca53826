"""`show_config`: what a bug report or a benchmark needs to say about the installation."""

import collections
import platform

import jax
import jaxlib
import numpy as np
import scipy

from lsfjax._base.arrays import real_dtype
from lsfjax._base.version import __version__

from .calls import cores
from .library import route


def show_config() -> None:
    """Print the versions, the devices, the precision, and whether the native kernels run or why they do not."""
    counts = collections.Counter((device.platform, device.device_kind) for device in jax.devices())
    devices = (f"{count} {name}" + f" ({kind})" * (kind != name) for (name, kind), count in counts.items())
    rows = {
        "lsfjax": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "devices": ", ".join(devices),
        "cores": cores(),
        "precision": real_dtype(),
        "native kernels": route(),
    }
    for name, value in rows.items():
        print(f"{name + ':':16}{value}")
