"""Which compiler builds the kernel, and what happens when the build or the import fails."""

import importlib
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import types
from pathlib import Path

import compiler
import pytest

import torchrga as rga
from torchrga.kernel import backends

ROOT = Path(__file__).parents[2]
needs_sources = pytest.mark.skipif(not (ROOT / "setup.py").exists(), reason="needs a checkout")
needs_kernel = pytest.mark.skipif(not rga.kernel.available(), reason="the kernel was not compiled")


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Pretends to be a system that has Python's headers, and maybe a compiler."""

    def pretend(system, has_compiler=False):
        monkeypatch.setattr(sysconfig, "get_platform", lambda: system)
        monkeypatch.setattr(compiler, "has_compiler", lambda: has_compiler)

    (tmp_path / "Python.h").touch()
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.36"))
    monkeypatch.delenv("TORCHRGA_NO_ZIG", raising=False)
    monkeypatch.chdir(ROOT)
    return pretend


@needs_sources
@pytest.mark.parametrize(
    ("system", "has_compiler", "target"),
    [
        ("linux-x86_64", True, None),
        ("linux-x86_64", False, "x86_64-linux-gnu.2.28"),
        ("linux-aarch64", False, "aarch64-linux-gnu.2.28"),
        ("linux-s390x", False, None),
        ("win-amd64", True, "x86_64-windows-gnu"),
        ("win32", False, None),
        ("macosx-11.0-arm64", False, None),
    ],
)
def test_zig_is_asked_for_only_where_no_compiler_serves(machine, system, has_compiler, target):
    machine(system, has_compiler)
    arguments = compiler.setup_arguments()
    assert arguments["cmdclass"]["build_ext"].target == target
    assert arguments["setup_requires"] == ([compiler.ZIG] if target else [])


@pytest.mark.parametrize("system", ["linux-x86_64", "win-amd64"])
def test_no_zig_after_an_opt_out_or_without_headers(machine, monkeypatch, tmp_path, system):
    machine(system)
    monkeypatch.setenv("TORCHRGA_NO_ZIG", "0")
    assert compiler.local_zig_target()
    monkeypatch.setenv("TORCHRGA_NO_ZIG", "1")
    assert compiler.local_zig_target() is None
    monkeypatch.delenv("TORCHRGA_NO_ZIG")
    (tmp_path / "Python.h").unlink()
    assert compiler.local_zig_target() is None


def test_the_extra_for_wheels_pins_the_same_zig():
    assert f'"{compiler.ZIG}"' in (ROOT / "pyproject.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(("given", "used"), [("10.9", "11.0"), ("11.0", "11.0"), ("14", "14")])
def test_macos_is_at_least_11(monkeypatch, given, used):
    monkeypatch.setenv("MACOSX_DEPLOYMENT_TARGET", given)
    compiler.require_macos_11()
    assert os.environ["MACOSX_DEPLOYMENT_TARGET"] == used


def test_the_commands_of_a_build_on_windows(machine, monkeypatch, tmp_path):
    machine("win-amd64")
    commands = []

    def run(self, *arguments):
        commands.append([str(x) for x in arguments])
        Path(arguments[-1]).write_bytes(b"\0__imp_PyTuple_New\0__imp__Py_NoneStruct\0__imp_sin\0")

    monkeypatch.setattr(compiler.Zig, "run", run)
    zig = compiler.Zig(compiler.local_zig_target(), tmp_path, is_cross=False)
    zig.link(zig.compile(), tmp_path / "package" / "_fused.pyd")

    *compiles, _, link = commands
    assert len(compiles) == 4 and sum("-mavx512f" in command for command in compiles) == 1
    (module,) = (command for command in compiles if "-DWITH_X86_LOOPS=1" in command)
    assert str(tmp_path) in module  # Python's own headers
    assert all(x[:3] == ["c++", "-target", "x86_64-windows-gnu"] for x in [*compiles, link])
    assert {command[-1] for command in commands[:-1]} < set(link)
    exports = (tmp_path / "python.def").read_text().split()
    assert exports == ["LIBRARY", "python3.dll", "EXPORTS", "PyTuple_New", "_Py_NoneStruct"]
    assert (tmp_path / "package" / "_fused.pyd").exists()


@needs_kernel
def test_the_widest_instruction_set_is_taken():
    core = pytest.importorskip("numpy._core._multiarray_umath")

    def has(*names):
        return all(core.__cpu_features__.get(name) for name in names)

    expected = "avx2" if has("AVX2", "FMA3") else "baseline"
    expected = "avx512" if has("AVX512F", "AVX512DQ", "AVX512VL") else expected
    if "universal" in sysconfig.get_platform():
        expected = "baseline"  # one set of flags serves both of a Mac's processors
    assert backends.cpp.instructions() == expected


@needs_kernel
@pytest.mark.skipif(sys.platform == "darwin", reason="some builds of torch have no OpenMP there")
def test_torchs_threads_are_found():
    assert backends.cpp.share_threads(os.fsencode(rga._torch_internals.extension_file()))


@pytest.mark.parametrize(
    "module",
    [
        types.SimpleNamespace(checksum=1, share_threads=bool),
        types.SimpleNamespace(checksum=backends.checksum()),
        types.SimpleNamespace(),
    ],
    ids=["another checksum", "a missing function", "nothing"],
)
def test_a_stale_kernel_is_ignored(monkeypatch, module):
    monkeypatch.setattr(importlib, "import_module", lambda *_: module)
    assert backends._load() is None


ON_THE_FORMULAS = """
import warnings, torch, torchrga as rga
assert not rga.kernel.available()
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    rga.Motor.translation([1, 0, 0]).apply([1, 0, 0])
    assert not seen
    for _ in range(2):
        assert rga.Motor.translation([1, 0, 0]).apply(torch.zeros(20_000, 3)).sum() == 20_000
(warning,) = seen
assert "Reinstall" in str(warning.message)
"""


@pytest.mark.slow
@needs_sources
@pytest.mark.skipif(sys.platform != "linux", reason="it hides the compiler as Linux allows")
def test_a_failed_build_installs_the_formulas_and_a_broken_kernel_is_ignored(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for folder in ("torchrga", "building"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.so"))
    for file in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    options = "--no-index", "--no-deps", "--no-build-isolation", "--target", installed
    settings = os.environ | {"CC": "false", "CXX": "false", "TORCHRGA_NO_ZIG": "1"}
    command = [sys.executable, "-m", "pip", "install", *options, source]
    subprocess.run(command, check=True, env=settings)
    assert not list(installed.rglob("*.so"))

    (installed / "torchrga/kernel/_fused.abi3.so").write_bytes(b"no library")
    subprocess.run([sys.executable, "-c", ON_THE_FORMULAS], check=True, cwd=installed)
