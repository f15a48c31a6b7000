"""Builds the C kernels as one static library, and the Cython modules that wrap it; and the loadable extension."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No fused multiply-add: one seed gives the same draws on every processor.
FLAGS = ["/O2", "/std:c11"] if sys.platform == "win32" else ["-O3", "-ffp-contract=off", "-fno-trapping-math"]
EXTRA_FLAGS = os.environ.get("PDBSQLITE_CFLAGS", "").split()  # last, so that they win
LOADABLE = sorted(path.as_posix() for path in Path("csrc/clients").iterdir())
KERNELS = sorted({path.as_posix() for path in Path("csrc").rglob("*.c")} - set(LOADABLE))
HEADERS = sorted({path.as_posix() for path in Path("csrc").rglob("*.h")} - set(LOADABLE))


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
# Optional, since it needs SQLite's headers. It links neither to SQLite nor to Python.
loadable = Extension(
    "pdbsqlite._clients.extension.loadable",
    [path for path in LOADABLE if path.endswith(".c")],
    include_dirs=["csrc"],
    depends=LOADABLE,
    libraries=["dl"] * (sys.platform == "linux"),
    extra_compile_args=["-O2", "-g0", "-fvisibility=hidden", "-Werror=implicit-function-declaration", *EXTRA_FLAGS],
    extra_link_args=EXTRA_FLAGS,
    optional=True,
)
directives = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}

kernels = {"sources": KERNELS, "include_dirs": ["csrc"], "cflags": FLAGS + EXTRA_FLAGS, "obj_deps": {"": HEADERS}}

setup(
    libraries=[("pdbkernels", kernels)],
    ext_modules=cythonize(modules, build_dir="build/cython", compiler_directives=directives, quiet=True)
    + [loadable] * (os.name == "posix"),
    cmdclass={"build_ext": BuildWithKernels},
)
