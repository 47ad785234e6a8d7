"""Builds the compiled loops. Everything else is in pyproject.toml."""

from contextlib import suppress
from glob import glob
from pathlib import Path
from runpy import run_path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import FileError


class Build(build_ext):
    def build_extensions(self) -> None:
        others = ["-O3", "-fopenmp-simd", "-fno-math-errno", "-Wno-psabi"]
        for extension in self.extensions:
            extension.extra_compile_args = ["/std:c11"] if self.compiler.compiler_type == "msvc" else others
        super().build_extensions()

    def run(self) -> None:
        super().run()
        # Python that is started in a clone imports the clone and not the installed copy, so the clone gets one too.
        with suppress(OSError, FileError):
            self.copy_extensions_to_source()


FOLDER = "spbk_ts/smoothing/core"
CHECKSUM = run_path(f"{FOLDER}/sources.py")["checksum"](Path(FOLDER))
LOOPS = Extension(
    "spbk_ts.smoothing.core._compiled",
    [f"{FOLDER}/module.c"],
    depends=glob(f"{FOLDER}/*.h"),
    define_macros=[("SOURCES_CHECKSUM", f"{CHECKSUM}UL")],
    optional=True,
)

setup(ext_modules=[LOOPS], cmdclass={"build_ext": Build})
