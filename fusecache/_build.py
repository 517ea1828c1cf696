"""The build step that compiles every .pyx file of the package. Not imported at run time."""

import os

from Cython.Build import cythonize
from setuptools.command.build_ext import build_ext

DIRECTIVES = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}


class BuildEveryPyx(build_ext):  # type: ignore[misc]
    def finalize_options(self) -> None:
        modules = cythonize("fusecache/**/*.pyx", build_dir="build/c", compiler_directives=DIRECTIVES)
        for module in modules:
            module.extra_compile_args += ["-O2", "-g1", "-Wno-sign-compare"]
            module._needs_stub = False
        self.distribution.ext_modules = modules
        super().finalize_options()
        self.parallel = os.cpu_count()

    def get_source_files(self) -> list[str]:
        """An sdist holds the .pyx files, as package data, and none of the C made from them."""
        return []
