"""Builds the source distribution, and from it a wheel for each target, into dist/."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from compiler import TARGETS, Zig, write_headers

DIST = Path("dist")


def run(*arguments: str | Path, **environment: str) -> None:
    subprocess.run([sys.executable, "-m", *arguments], check=True, env=os.environ | environment)


def build(tags: list[str]) -> None:
    shutil.rmtree(DIST, ignore_errors=True)
    run("build", "--sdist", "--no-isolation", "--quiet")
    (source,) = DIST.glob("*.tar.gz")
    for tag in tags:
        options = "--quiet", "--no-deps", "--no-build-isolation", "--no-cache-dir"
        run("pip", "wheel", *options, "--wheel-dir", DIST, source, TORCHRGA_TARGET=tag)
    run("twine", "check", "--strict", *DIST.iterdir())
    run("abi3audit", "--strict", "--summary", *DIST.glob("*.whl"))
    for wheel in DIST.glob("*manylinux*.whl"):
        run("auditwheel", "show", wheel)


def check(tags: list[str]) -> None:
    """Compile without LLVM's optimiser, which takes nearly all of a build's time."""
    with tempfile.TemporaryDirectory() as folder:
        write_headers(Path(folder, "generated"))
        for tag in tags:
            zig = Zig(TARGETS[tag], Path(folder), is_cross=True)
            zig.compile("-emit-llvm", "-Xclang", "-disable-llvm-passes")
            print(f"The kernel compiles for {tag}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TARGETS, help="build for this target alone")
    parser.add_argument("--check", action="store_true", help="only check that the C++ compiles")
    options = parser.parse_args()
    (check if options.check else build)([options.only] if options.only else list(TARGETS))
