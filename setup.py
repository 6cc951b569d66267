"""Builds the optional kernel. Everything else about the package is in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import setup

sys.path.insert(0, str(Path(__file__).with_name("building")))
from compiler import setup_arguments

setup(**setup_arguments())
