"""Builds the monitor's libraries with the package. Everything else is in pyproject.toml."""

import runpy
import subprocess
from pathlib import Path

from setuptools import Command, Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build import build

MONITOR = Path("gdbdl/monitor")
RECIPE = runpy.run_path(str(MONITOR / "build.py"))


class BuildMonitor(Command):
    """Compiles the libraries. Without a compiler the install goes on, and `gdbdl run` says what is missing."""

    def initialize_options(self):
        self.build_lib = None
        self.editable_mode = False

    def finalize_options(self):
        self.set_undefined_options("build_py", ("build_lib", "build_lib"))

    def run(self):
        try:
            RECIPE["build_libraries"](MONITOR if self.editable_mode else self.build_lib / MONITOR)
        except (OSError, subprocess.CalledProcessError) as error:
            self.warn(f"the monitor was not built: {error}")

    def get_output_mapping(self):
        built = [MONITOR / name for name in RECIPE["RECIPES"]]
        return {str(self.build_lib / path): str(path) for path in built if self.editable_mode and path.exists()}


class Build(build):
    sub_commands = (*build.sub_commands, ("build_monitor", None))


class PlatformDistribution(Distribution):
    def has_ext_modules(self):
        return True


class PlatformWheel(bdist_wheel):
    """The libraries depend on the processor, but not on Python's version."""

    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    distclass=PlatformDistribution,
    cmdclass={"build": Build, "build_monitor": BuildMonitor, "bdist_wheel": PlatformWheel},
)
