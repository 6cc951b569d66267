"""Compiles the simulator's two libraries into build/, once for each version of their sources."""

import importlib.util
import platform
import shutil
import subprocess
import zlib
from pathlib import Path

HERE = Path(__file__).parent
TORCH = "2.13.0+cpu"  # device.cpp uses this build's private C++ interface


def obstacle():
    """Why the simulator cannot run on this machine, or None."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return "the CUDA simulator needs Linux on x86-64"
    if f'"{TORCH}"' not in (torch_folder() / "version.py").read_text().replace("'", '"'):
        return f"the CUDA simulator needs torch {TORCH}"
    if not importlib.util.find_spec("triton"):
        return "the CUDA simulator needs Triton"
    if not shutil.which("g++"):
        return "the CUDA simulator needs g++"
    return None


def torch_folder():
    return Path(importlib.util.find_spec("torch").origin).parent


def build():
    """The folder that holds device.so and libcuda.so.1."""
    torch, device, driver = torch_folder(), HERE / "device.cpp", HERE / "libcuda.c"
    version = zlib.crc32(device.read_bytes() + driver.read_bytes() + bytes(torch))
    folder = HERE.parents[1] / "build" / f"cuda_simulator_{version:08x}"
    if not (folder / "device.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        shared = ["-shared", "-fPIC", "-O1", "-w"]
        named = ["-Wl,-soname,libcuda.so.1", "-o", folder / "libcuda.so.1"]
        subprocess.run(["gcc", *shared, driver, *named], check=True)
        shutil.copy(folder / "libcuda.so.1", folder / "libcuda.so")  # Triton 3.5 links this name
        linked = [f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib", "-ltorch_cpu", "-lc10"]
        command = ["g++", "-std=c++20", *shared, f"-I{torch}/include", device, *linked]
        subprocess.run([*command, "-o", folder / "device.so"], check=True)
    return folder
