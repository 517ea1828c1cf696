"""The build steps that find every subpackage, and compile every .pyx file. Not imported at run time."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "autotestdict": False,
}


class BuildEveryPackage(build_py):
    def finalize_options(self) -> None:
        """The commands' folder is installed under another name, which setuptools' own search cannot do."""
        folders = self.distribution.package_dir or {}
        below = [f"{top}.{name}" for top, folder in folders.items() for name in find_packages(folder)]
        self.distribution.packages = [*folders, *below]
        super().finalize_options()


class BuildEveryPyx(build_ext):
    def finalize_options(self) -> None:
        sources = sorted(Path("fusecache").rglob("*.pyx"))
        self.distribution.ext_modules = [
            Extension(".".join(source.with_suffix("").parts), [str(source)]) for source in sources
        ]
        super().finalize_options()
        self.parallel = os.cpu_count()

    def build_extensions(self) -> None:
        """Cython runs only here: making metadata or an sdist also finalizes this command."""
        flags = ["-Wno-sign-compare"] + ([] if "-O" in os.environ.get("CFLAGS", "") else ["-O2", "-g1"])
        for generated in Path("build/c").rglob("*.c"):
            if generated.stat().st_mtime < Path(__file__).stat().st_mtime:
                generated.unlink()  # Cython does not notice a change of directives
        self.extensions = cythonize(
            "fusecache/**/*.pyx", build_dir="build/c", compiler_directives=DIRECTIVES, nthreads=self.parallel
        )
        for module in self.extensions:
            module.extra_compile_args = [*module.extra_compile_args, *flags]
            module._needs_stub = False
        super().build_extensions()

    def get_source_files(self) -> list[str]:
        """An sdist holds the .pyx files, as package data, and none of the C made from them."""
        return []
