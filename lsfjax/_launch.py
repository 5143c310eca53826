"""Tells whether this process is the `lsfjax` command."""

import os
import sys


def is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # what Python shows while it looks for the module, which precedes the arguments
        return sys.orig_argv[-len(sys.argv)] in ("lsfjax", "-mlsfjax")
    return os.path.basename(program) in ("lsfjax", "lsfjax.exe")
