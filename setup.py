"""Builds the Cython extensions. Each .pyx names its C sources in a `distutils:` comment."""

import gc
import os
import subprocess
import sys
import sysconfig
from glob import glob
from multiprocessing import get_start_method

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    # The kernels are neither pickled nor introspected, and both features are slow to compile.
    "auto_pickle": False,
    "binding": False,
}
RUNTIME = "fountain.kernels.cython_runtime"
"""Cython's support code, such as typed memoryviews: compiled once, not into every module."""
JOBS = min(os.cpu_count() or 1, 8)
PLATFORM = sysconfig.get_platform().replace("-", "_")
"""The system to build for. A cross build names it in _PYTHON_HOST_PLATFORM."""
LINUX_ONLY = {"fountain.kernels.datagrams.udp"}
ZIG_TARGETS = {"win_amd64": "x86_64-windows-gnu"}
"""Where zig compiles, since the kernels are in GNU C, which Visual Studio does not take."""


def flags(level: str) -> list[str]:
    """Return flags that override the interpreter's. A sanitizer build picks its own."""
    return [] if "-fsanitize" in os.environ.get("CFLAGS", "") else [level, "-g0"]


def extensions() -> list[Extension]:
    """Return an extension for each .pyx, and the one that they share."""
    kernels = [
        Extension(
            path.removesuffix(".pyx").replace(os.sep, "."),
            [path],
            include_dirs=["fountain/kernels/checksums", "fountain/kernels/xor"],
            depends=sorted(glob("fountain/kernels/**/*.h", recursive=True)),
            extra_compile_args=flags("-O3"),
        )
        for path in sorted(glob("fountain/**/*.pyx", recursive=True))
    ]
    if not PLATFORM.startswith("linux"):
        kernels = [kernel for kernel in kernels if kernel.name not in LINUX_ONLY]
    return [Extension(RUNTIME, [], extra_compile_args=flags("-O1")), *kernels]


class BuildKernels(build_ext):
    """Runs Cython when extensions are built, and not each time that pip asks for metadata."""

    def run(self) -> None:
        from Cython.Build import cythonize

        by_name = {extension.name: extension for extension in self.extensions}
        by_name[RUNTIME].sources = ["cython_runtime.c"]
        gc.disable()  # Cython's syntax trees are large and stay in use, so collecting is wasted.
        translated = cythonize(
            self.extensions,
            build_dir="build/cython",
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=RUNTIME,
            # Workers that are spawned, as on macOS, would run the build front end again.
            nthreads=JOBS if get_start_method() == "fork" else 0,
        )
        for result in translated:
            extension = by_name[result.name]
            extension.sources = result.sources
            extension.depends = result.depends
            extension.include_dirs = result.include_dirs
        # Those with C sources take longest to compile, so they start first.
        self.extensions.sort(key=lambda extension: -len(extension.sources))
        super().run()

    def build_extension(self, extension: Extension) -> None:
        if PLATFORM not in ZIG_TARGETS:
            super().build_extension(extension)
            return
        module = self.get_ext_fullpath(extension.name)
        # The linker also writes an import library, which must stay out of the wheel.
        unused = os.path.join(self.build_temp, f"{extension.name}.lib")
        for path in (module, unused):
            os.makedirs(os.path.dirname(path), exist_ok=True)
        command = [sys.executable, "-m", "ziglang", "cc", "-target", ZIG_TARGETS[PLATFORM]]
        command += ["-shared", "-s", "-DNDEBUG", "-DMS_WIN64=", "-fno-strict-overflow"]
        command += [f"-I{folder}" for folder in extension.include_dirs + self.include_dirs]
        command += [f"-L{folder}" for folder in self.library_dirs if os.path.isdir(folder)]
        command += [*extension.extra_compile_args, *extension.sources]
        command += [f"-lpython3{sys.version_info.minor}", f"-Wl,--out-implib,{unused}"]
        subprocess.run([*command, "-o", module], check=True)


setup(
    packages=[*find_packages(include=["fountain", "fountain.*"]), "fountain.cli"],
    package_dir={"fountain.cli": "cli"},
    package_data={"": ["py.typed", "*.pyi"]},
    include_package_data=False,
    data_files=[("share/man/man1", sorted(glob("man/*.1")))],
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildKernels},
    options={"build_ext": {"parallel": JOBS}},
)
