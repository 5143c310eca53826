"""Traced programs, and how to run and differentiate them with NumPy, so that nothing is compiled.

`listing.py` lays a jaxpr out as a flat list of steps. `on_host.py` runs those with the rules of `elementwise.py` and
`arranging.py`. `derivatives.py` makes such a run a primitive that JAX can differentiate, and `staging.py` chooses
between that, plain NumPy and `jit`. Under `jit`, `deferred.py` traces only the code that will run.
"""

from .deferred import deferred, if_it_is_read
from .staging import differentiated_on_host, part_of, staged

__all__ = ["deferred", "differentiated_on_host", "if_it_is_read", "part_of", "staged"]
