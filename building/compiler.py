"""Compiles the C++ kernel: with the system's compiler, or with Zig where there is none.

Zig is Clang for every target, as the PyPI package ziglang. It is needed for the build alone.
TORCHRGA_NO_ZIG=1 forbids it. TORCHRGA_TARGET, a key of ``TARGETS``, builds for another system.
"""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

KERNEL = Path("torchrga/kernel")
SOURCE = KERNEL / "src"
ZIG = "ziglang==0.17.1"
# For each wheel's platform tag, Zig's name of the target. torch needs glibc 2.28 and macOS 11 too.
TARGETS = {
    "manylinux_2_28_x86_64": "x86_64-linux-gnu.2.28",
    "manylinux_2_28_aarch64": "aarch64-linux-gnu.2.28",
    "win_amd64": "x86_64-windows-gnu",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
}
FLAGS = ["-std=c++17", "-O2", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fvisibility=hidden"]
# Free-threaded Python has no stable ABI, so there the kernel is built for that version alone.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
_AVX2 = ["-mavx2", "-mfma"]
_X86_LOOPS = {"avx2": _AVX2, "avx512": [*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl"]}


def setup_arguments() -> dict[str, object]:
    """What ``setup()`` needs to build the kernel on this machine."""
    cross = os.environ.get("TORCHRGA_TARGET")
    if cross and cross not in TARGETS:
        raise ValueError(f"TORCHRGA_TARGET must be one of {', '.join(TARGETS)}, but is {cross!r}.")
    if sys.platform == "darwin":
        require_macos_11()
    target = TARGETS[cross] if cross else local_zig_target()
    kernel = Extension(
        "torchrga.kernel._fused",
        sources=[(SOURCE / "module.cpp").as_posix()],
        depends=[x.as_posix() for x in sorted([*SOURCE.iterdir(), *KERNEL.glob("generate/*.*")])],
        define_macros=list(macros(target).items()),
        extra_compile_args=FLAGS,
        libraries=["dl"] if sys.platform == "linux" else [],
        py_limited_api=STABLE_ABI,
        optional=not cross,  # without the kernel, an installed package runs on its formulas
    )
    command = type("BuildKernel", (BuildKernel,), {"target": target, "is_cross": bool(cross)})
    tags = {"py_limited_api": STABLE_ABI and "cp310", "plat_name": cross}
    return {
        "ext_modules": [kernel],
        "setup_requires": [ZIG] if target else [],
        "cmdclass": {"build_ext": command},
        "options": {"bdist_wheel": {name: tag for name, tag in tags.items() if tag}},
    }


def require_macos_11() -> None:
    """Some Pythons are built for macOS 10.9, whose C++ library has no aligned ``new``."""
    name = "MACOSX_DEPLOYMENT_TARGET"
    version = os.environ.get(name) or str(sysconfig.get_config_var(name) or 10)
    if int(version.split(".")[0]) < 11:
        os.environ[name] = "11.0"


def local_zig_target() -> str | None:
    """Zig's name of this system, or None if Zig is not needed or could not help."""
    has_headers = Path(sysconfig.get_path("include"), "Python.h").exists()
    if os.environ.get("TORCHRGA_NO_ZIG", "0") not in ("", "0") or not has_headers:
        return None
    system, _, machine = sysconfig.get_platform().partition("-")
    if system == "win":  # MSVC lacks the vector types that the kernel is written in
        return TARGETS.get(f"win_{machine}")
    if system == "linux" and platform.libc_ver()[0] == "glibc" and not has_compiler():
        return TARGETS.get(f"manylinux_2_28_{machine}")
    return None


def has_compiler() -> bool:
    """Whether the compiler that setuptools would call exists, and knows C++17."""
    compiler = shlex.split(os.environ.get("CXX") or sysconfig.get_config_var("CXX") or "c++")
    command = [*compiler, "-std=c++17", "-fsyntax-only", "-x", "c++", "-"]
    try:
        done = subprocess.run(command, input=b"#include <optional>\n", capture_output=True)
    except OSError:
        return False
    return done.returncode == 0


def loops(target: str | None) -> dict[str, list[str]]:
    """The flags of each instruction set. The module chooses among them when it is imported."""
    is_x86 = "x86_64" in (target or sysconfig.get_platform())
    return {"baseline": []} | (_X86_LOOPS if is_x86 else {})


def macros(target: str | None) -> dict[str, str]:
    """What module.cpp is compiled with."""
    abi = {"Py_LIMITED_API": "0x030A0000"} if STABLE_ABI else {"Py_GIL_DISABLED": "1"}
    return abi | ({"WITH_X86_LOOPS": "1"} if len(loops(target)) > 1 else {})


def write_headers(folder: Path) -> None:
    # The generator is imported by itself, since the package around it would import torch.
    sys.path.insert(0, str(KERNEL))
    from generate import cpp

    sys.path.pop(0)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in cpp.headers().items():
        (folder / name).write_text(text, encoding="ascii")


class BuildKernel(build_ext):
    """Compiles loops.cpp once for each instruction set, and links those with module.cpp."""

    target: str | None = None  # Zig's, or None for the system's compiler
    is_cross = False

    def get_ext_filename(self, fullname: str) -> str:
        name = super().get_ext_filename(fullname)
        return name.replace(".abi3.so", ".pyd") if "windows" in (self.target or "") else name

    def build_extension(self, extension: Extension) -> None:
        folder = Path(self.build_temp)
        write_headers(folder / "generated")
        if self.target:
            zig = Zig(self.target, folder, self.is_cross)
            zig.link(zig.compile(), Path(self.get_ext_fullpath(extension.name)))
            return

        def compile_loops(name: str) -> str:
            return self.compiler.compile(
                [str(SOURCE / "loops.cpp")],
                output_dir=str(folder / name),
                macros=[("LOOPS", f"loops_{name}")],
                include_dirs=extension.include_dirs,
                extra_postargs=FLAGS + loops(None)[name],
            )[0]

        extension.include_dirs = [str(folder / "generated")]
        with ThreadPoolExecutor() as pool:
            extension.extra_objects = list(pool.map(compile_loops, loops(None)))
        super().build_extension(extension)


class Zig:
    """Builds the kernel for one target, in a folder that holds the generated headers."""

    def __init__(self, target: str, folder: Path, is_cross: bool) -> None:
        self.target, self.folder, self.is_cross = target, folder, is_cross

    def run(self, *arguments: str | Path) -> None:
        command = [sys.executable, "-m", "ziglang", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, errors="replace")
        if done.returncode:
            raise CompileError(f"{shlex.join(command)}\n{done.stderr}")

    def compile(self, *flags: str) -> dict[str, Path]:
        """The object file of the module, and of each instruction set's loops."""
        parts = {
            name: [SOURCE / "loops.cpp", f"-DLOOPS=loops_{name}", *own]
            for name, own in loops(self.target).items()
        }
        defined = [f"-D{name}={value}" for name, value in macros(self.target).items()]
        parts["module"] = [SOURCE / "module.cpp", *defined, *self.python_headers()]
        objects = {name: self.folder / f"{name}.o" for name in parts}
        common = ["c++", "-target", self.target, *FLAGS, *flags, "-I", self.folder / "generated"]
        commands = [[*common, "-fPIC", "-c", *parts[name], "-o", objects[name]] for name in parts]
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda command: self.run(*command), commands))
        return objects

    def python_headers(self) -> list[str | Path]:
        include = Path(sysconfig.get_path("include"))
        if not self.is_cross:  # Debian's pyconfig.h includes another from the folder above
            return ["-I", include, "-idirafter", include.parent]
        copy = self.folder / "python"
        shutil.copytree(include, copy, dirs_exist_ok=True)
        shutil.copy(Path(__file__).with_name("pyconfig.h"), copy)
        return ["-I", copy]

    def link(self, objects: dict[str, Path], result: Path) -> None:
        python: list[str | Path] = []  # elsewhere, the interpreter supplies its symbols at import
        if "windows" in self.target:
            python = [self.import_library(objects["module"])]
        elif "macos" in self.target:
            python = ["-undefined", "dynamic_lookup"]
        linked = self.folder / result.name  # the linker writes other files beside it
        options = "-target", self.target, "-shared", "-O2", "-s"
        self.run("c++", *options, *objects.values(), *python, "-o", linked)
        result.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(linked, result)

    def import_library(self, module: Path) -> Path:
        """Tells Windows's linker that the module's calls of Python go to Python's DLL."""
        name = "python3" if STABLE_ABI else f"python3{sys.version_info[1]}t"
        symbols = sorted(set(re.findall(r"__imp_(_?Py\w+)", module.read_text("latin-1"), re.A)))
        exports, library = self.folder / "python.def", self.folder / "python.lib"
        exports.write_text("\n".join([f"LIBRARY {name}.dll", "EXPORTS", *symbols, ""]), "ascii")
        self.run("dlltool", "-m", "i386:x86-64", "-d", exports, "-l", library)
        return library
