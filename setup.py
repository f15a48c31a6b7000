"""Builds the C kernels as one static library, and the Cython modules that wrap it."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No fused multiply-add: one seed gives the same draws on every processor.
FLAGS = ["/O2", "/std:c11"] if sys.platform == "win32" else ["-O3", "-ffp-contract=off", "-fno-trapping-math"]
EXTRA_FLAGS = os.environ.get("PDBSQLITE_CFLAGS", "").split()  # last, so that they win
KERNELS = sorted(path.as_posix() for path in Path("csrc").rglob("*.c"))
HEADERS = sorted(path.as_posix() for path in Path("csrc").rglob("*.h"))


class BuildWithKernels(build_ext):
    """`build_ext --inplace` does not build libraries by itself."""

    def run(self) -> None:
        self.run_command("build_clib")
        self.parallel = self.parallel or os.cpu_count()
        super().run()


modules = [
    Extension(
        f"pdbsqlite._native.{path.stem}",
        [path.as_posix()],
        include_dirs=["csrc"],
        depends=KERNELS + HEADERS,
        libraries=["pdbkernels"] + ["m"] * (os.name == "posix"),
        extra_compile_args=[flag.replace("O3", "O2") for flag in FLAGS] + ["-g0"] * (os.name == "posix") + EXTRA_FLAGS,
        extra_link_args=EXTRA_FLAGS,
    )
    for path in sorted(Path("pdbsqlite/_native").glob("*.pyx"))
]
directives = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}

kernels = {"sources": KERNELS, "include_dirs": ["csrc"], "cflags": FLAGS + EXTRA_FLAGS, "obj_deps": {"": HEADERS}}

setup(
    libraries=[("pdbkernels", kernels)],
    ext_modules=cythonize(modules, build_dir="build/cython", compiler_directives=directives, quiet=True),
    cmdclass={"build_ext": BuildWithKernels},
)
