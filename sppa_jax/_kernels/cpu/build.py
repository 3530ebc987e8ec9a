"""Compiling the kernels, once for each instruction set. The package's build hook calls this.

It imports nothing of the package, so it also runs as a script, which rebuilds a checkout.
`CXX` and `CXXFLAGS` choose the compiler and add to its flags.
"""

import hashlib
import importlib.metadata
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

SOURCES = Path(__file__).with_name("src")
BUILT = Path(__file__).with_name("built")
_RECORD = "record.json"

# Each is a library of its own, so that no inline function of one can stand in for another's.
INSTRUCTION_SETS = {
    "baseline": "",
    "avx2": "-mavx2 -mfma",
    "avx512": "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512",
}
_FLAGS = "-std=c++17 -O2 -ftree-vectorize -DNDEBUG -fno-math-errno -ffp-contract=fast -w"
_LINKING = "-shared -fPIC -fvisibility-inlines-hidden -pthread"


def fingerprint() -> str:
    """Of the sources, by which the libraries of an editable install are known to be stale."""
    contents = (path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]*")))
    return hashlib.sha256(b"".join(contents)).hexdigest()


def read_record(folder: Path = BUILT) -> dict[str, Any] | None:
    """What the last build used, and why it failed if it did."""
    path = folder / _RECORD
    return json.loads(path.read_bytes()) if path.is_file() else None


def build(folder: Path = BUILT, only: Sequence[str] = ()) -> str | None:
    """Fill `folder` with the libraries and a record of them. Returns why it failed, if it did.

    A build for `only` some instruction sets suits only processors that have no other.
    """
    compiler = f"{os.getenv('CXX', 'c++')} {_FLAGS} {_LINKING} {os.getenv('CXXFLAGS', '')}"
    names = list(only or INSTRUCTION_SETS) if platform.machine() == "x86_64" else ["baseline"]
    record = {"sources": fingerprint(), "compiler": compiler, "sets": names, "failure": None}
    try:
        jaxlib = importlib.metadata.distribution("jaxlib")
        record["jaxlib"], headers = jaxlib.version, str(jaxlib.locate_file("jaxlib/include"))
        if record == read_record(folder):
            return None
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda name: _compile(compiler, name, headers, folder), names))
    except subprocess.CalledProcessError as error:
        lines = [line for line in error.stderr.splitlines() if "error" in line]
        record["failure"] = f"the compiler failed: {lines[0] if lines else error.returncode}"
    except OSError as error:
        record["failure"] = f"no C++ compiler could be run: {error}"
    except importlib.metadata.PackageNotFoundError:
        record["failure"] = "jaxlib's headers were not at hand"
    folder.mkdir(exist_ok=True)
    (folder / _RECORD).write_text(json.dumps(record), "utf-8")
    return record["failure"]


def _compile(compiler: str, name: str, headers: str, folder: Path) -> None:
    command = shlex.split(f"{compiler} {INSTRUCTION_SETS[name]}")
    files = *sorted(SOURCES.glob("*.cc")), "-o", folder / f"{name}.so"
    subprocess.run(
        [*command, "-isystem", headers, *files],
        check=True,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= INSTRUCTION_SETS.keys():
        raise SystemExit(f"Name some of {', '.join(INSTRUCTION_SETS)}, or none to build them all.")
    raise SystemExit(build(only=sys.argv[1:]))
