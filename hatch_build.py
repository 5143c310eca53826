"""The build hook that compiles the native kernels. If that fails, the package installs without them."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags


def platform_tag() -> str:
    """The best that installers accept here. No one has audited the library for the promises of manylinux."""
    return next(tag for tag in tags.platform_tags() if not tag.startswith(("manylinux", "musllinux")))


class CompileKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        native = runpy.run_path(str(Path(self.root, "lsfjax", "_native", "build.py")))
        try:
            native["build"]()
        except OSError as error:
            self.app.display_warning(f"lsfjax is installed without its native kernels, and will be slower. {error}")
            return
        if version != "editable":
            build_data["force_include"][str(native["LIBRARY"])] = native["LIBRARY"].relative_to(self.root).as_posix()
            # The library does not link against Python, so one wheel serves every version of it.
            build_data["tag"] = f"py3-none-{platform_tag()}"
            build_data["pure_python"] = False
