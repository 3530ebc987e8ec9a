"""The build hook, which compiles the optional kernels. A failure only leaves them out."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        folder = "sppa_jax/_kernels/cpu/built"
        failure = runpy.run_path(str(Path(self.root, folder).with_name("build.py")))["build"]()
        build_data["artifacts"].append(f"{folder}/*.json" if failure else f"{folder}/*")
        if failure:
            self.app.display_warning(f"sppa-jax goes without its compiled kernels: {failure}")
        else:
            # ctypes loads them, so they suit every version of Python. The tags manylinux and
            # musllinux promise more of the system's libraries than this build checks.
            system = next(t for t in platform_tags() if not t.startswith(("many", "musl")))
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
