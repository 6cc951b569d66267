"""Builds the optional kernel. Everything else about the package is in pyproject.toml."""

import platform
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path("torchrga/kernel/src")
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fvisibility=hidden"]
LOOPS = {"baseline": []}
if platform.machine() == "x86_64" and "universal" not in sysconfig.get_platform():
    LOOPS["avx2"] = ["-mavx2", "-mfma"]
    LOOPS["avx512"] = [*LOOPS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]
MACROS = [("WITH_X86_LOOPS", "1")] if len(LOOPS) > 1 else []
# Free-threaded Python has no stable ABI, so there the kernel is built for that version alone.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
if STABLE_ABI:
    MACROS.append(("Py_LIMITED_API", "0x030A0000"))


class BuildKernel(build_ext):
    """Compiles the loops once for each instruction set; the module picks one at run time."""

    def build_extension(self, extension):
        extension.extra_objects = [
            self.compiler.compile(
                [str(SOURCE / "loops.cpp")],
                output_dir=str(Path(self.build_temp, name)),
                macros=[("LOOPS", f"loops_{name}")],
                extra_postargs=FLAGS + flags,
            )[0]
            for name, flags in LOOPS.items()
        ]
        super().build_extension(extension)


kernel = Extension(
    "torchrga.kernel._fused",
    sources=[str(SOURCE / "module.cpp")],
    depends=[str(path) for path in sorted(SOURCE.iterdir())],
    define_macros=MACROS,
    extra_compile_args=FLAGS,
    libraries=["dl"] if platform.system() == "Linux" else [],
    py_limited_api=STABLE_ABI,
    optional=True,
)
setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if STABLE_ABI else {},
)
