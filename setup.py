"""Builds the Cython extensions. Each .pyx names its C sources in a `distutils:` comment."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

DIRECTIVES = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}

extensions = [
    Extension(
        path.removesuffix(".pyx").replace("/", "."),
        [path],
        include_dirs=["fountain/kernels"],
        depends=sorted(glob("fountain/kernels/*.h")),
        extra_compile_args=["-O3", "-g0"],
    )
    for path in sorted(glob("fountain/**/*.pyx", recursive=True))
]

setup(
    packages=[*find_packages(include=["fountain", "fountain.*"]), "fountain.cli"],
    package_dir={"fountain.cli": "cli"},
    package_data={"": ["py.typed", "*.pyi"]},
    include_package_data=False,
    data_files=[("share/man/man1", sorted(glob("man/*.1")))],
    ext_modules=cythonize(extensions, build_dir="build/cython", compiler_directives=DIRECTIVES),
)
