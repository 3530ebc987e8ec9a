"""What the package says of itself, and what it builds on each platform."""

import platform
import re
import runpy
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner
from packaging.requirements import Requirement

import sppa_jax as sj
from sppa_jax._cli import main
from sppa_jax._kernels.cpu import build, library

pytestmark = pytest.mark.newest

ROOT = Path(__file__).parent.parent
API = (ROOT / "docs/api.md").read_text("utf-8")


def test_the_installed_version_is_the_packages():
    assert CliRunner().invoke(main, ["--version"]).stdout.split()[-1] == sj.__version__


def test_the_api_page_has_every_public_name_and_command():
    assert set(re.findall(r"^::: sppa_jax\.(\w+)$", API, re.M)) == {*sj.__all__, *sj._ON_DEMAND}
    assert set(re.findall(r"^\| \[`(\w+)`\]", API, re.M)) == set(main.commands)


@pytest.mark.parametrize(
    ("python", "version"),
    [("3.11", "==0.10.2"), ("3.14", "==0.10.2"), ("3.15", "==0.11.1"), ("3.16", "")],
)
def test_every_python_builds_with_a_jaxlib_that_has_wheels_for_it(python, version):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    [jaxlib] = [
        needed
        for needed in map(Requirement, project["build-system"]["requires"])
        if needed.name == "jaxlib" and needed.marker.evaluate({"python_version": python})
    ]
    assert jaxlib.specifier == version


@pytest.mark.parametrize(
    ("system", "configured", "tag"),
    [
        ("Darwin", "macosx-14.4-arm64", "py3-none-macosx_14_0_arm64"),
        ("Linux", "linux-x86_64", "py3-none-linux_x86_64"),
    ],
)
def test_the_wheel_has_a_tag_that_pip_accepts(system, configured, tag, tmp_path, monkeypatch):
    script = tmp_path / "sppa_jax/_kernels/cpu/build.py"
    script.parent.mkdir(parents=True)
    script.write_text("def build(): return None")
    hook = runpy.run_path(str(ROOT / "hatch_build.py"))["Kernels"]
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "mac_ver", lambda: ("14.4", ("", "", ""), "arm64"))
    monkeypatch.setattr(sysconfig, "get_platform", lambda: configured)
    wheel = {"artifacts": []}
    hook(str(tmp_path), {}, None, None, "dist", "wheel").initialize("standard", wheel)
    assert wheel["tag"] == tag


@pytest.mark.skipif(not shutil.which("c++"), reason="it compiles a library")
@pytest.mark.parametrize("visibility", ["hidden", "default"], ids=["all", "the handlers"])
def test_hidden_symbols_leave_no_kernels_and_the_reason(visibility, tmp_path, monkeypatch):
    source = tmp_path / "baseline.cc"
    source.write_text('extern "C" int sppa_jax_instruction_set() { return 0; }')
    flags = "-shared", "-fPIC", f"-fvisibility={visibility}"
    subprocess.run(["c++", *flags, source, "-o", source.with_suffix(".so")], check=True)
    record = {"failure": None, "sources": build.fingerprint(), "jaxlib": "0.10.2"}
    monkeypatch.setattr(build, "BUILT", tmp_path)
    monkeypatch.setattr(build, "read_record", lambda: record)
    monkeypatch.setattr(library, "_loaded", [])
    kernels = library.load("baseline")
    assert not kernels
    assert re.search("do not load: .*symbol", str(kernels))
