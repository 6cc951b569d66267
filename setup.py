"""Builds the optional kernel. Everything else about the package is in pyproject.toml."""

import platform
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNEL = Path("torchrga/kernel")
SOURCE = KERNEL / "src"
FLAGS = ["-std=c++17", "-O2", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fvisibility=hidden"]
LOOPS = {"baseline": []}
if platform.machine() == "x86_64" and "universal" not in sysconfig.get_platform():
    LOOPS["avx2"] = ["-mavx2", "-mfma"]
    LOOPS["avx512"] = [*LOOPS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]
MACROS = [("WITH_X86_LOOPS", "1")] if len(LOOPS) > 1 else []
# Free-threaded Python has no stable ABI, so there the kernel is built for that version alone.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
if STABLE_ABI:
    MACROS.append(("Py_LIMITED_API", "0x030A0000"))


def write_headers(folder):
    # The generator is imported by itself, since the package around it would import torch.
    sys.path.insert(0, str(KERNEL))
    from generate import cpp

    sys.path.pop(0)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in cpp.headers().items():
        (folder / name).write_text(text, encoding="ascii")


class BuildKernel(build_ext):
    """Compiles the loops once for each instruction set; the module picks one at run time."""

    def build_extension(self, extension):
        generated = Path(self.build_temp, "generated")
        write_headers(generated)
        extension.include_dirs = [str(generated)]

        def compile_loops(name):
            return self.compiler.compile(
                [str(SOURCE / "loops.cpp")],
                output_dir=str(Path(self.build_temp, name)),
                macros=[("LOOPS", f"loops_{name}")],
                include_dirs=extension.include_dirs,
                extra_postargs=FLAGS + LOOPS[name],
            )[0]

        with ThreadPoolExecutor() as pool:
            extension.extra_objects = list(pool.map(compile_loops, LOOPS))
        super().build_extension(extension)


kernel = Extension(
    "torchrga.kernel._fused",
    sources=[str(SOURCE / "module.cpp")],
    depends=[str(path) for path in sorted([*SOURCE.iterdir(), *KERNEL.glob("generate/*.*")])],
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
