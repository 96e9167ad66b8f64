"""Builds C++ into a library, and keeps that in a cache."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import re
import subprocess
import tempfile
from pathlib import Path

from hamgan.compare.engine.native.program import Unsupported
from hamgan.compiling.tracing import NO_COMPILER, compiler
from hamgan.support.files import cache_folder

log = logging.getLogger("hamgan")

# No fused multiply-add, and no function that the compiler evaluates in a way of its own.
_FLAGS = "-O2 -fpeel-loops -march=native -fopenmp-simd -ffp-contract=off -fno-math-errno "
_FLAGS += "-fno-trapping-math -fno-builtin -std=c++17 -shared -fPIC -x c++ - -lm"


def library(text: str) -> ctypes.PyDLL:
    """Raises Unsupported where it cannot be built."""
    if platform.system() not in ("Linux", "Darwin"):
        raise Unsupported("the C++ loop is for Linux and macOS")
    if (program := compiler()) is None:
        raise Unsupported(NO_COMPILER)
    return _built(text, program)


@functools.cache
def _built(text: str, program: str) -> ctypes.PyDLL:
    """Build and load the library. A PyDLL keeps the GIL, so no two threads share its arrays."""
    key = hashlib.sha256(repr((text, _FLAGS, program, _processor())).encode()).hexdigest()[:32]
    path = _cache() / f"{key}.so"
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                command = [program, *_FLAGS.split(), "-o", built := f"{folder}/loop.so"]
                subprocess.run(command, input=text.encode(), capture_output=True, check=True)
                os.replace(built, path)
        return ctypes.PyDLL(str(path))
    except subprocess.CalledProcessError as error:
        log.debug(error.stderr.decode(errors="replace"))
        raise Unsupported(f"{program} cannot build its loop") from error
    except OSError as error:
        raise Unsupported(f"its loop cannot be kept in {path.parent} ({error})") from error


def _cache() -> Path:
    """torch sets its variable itself, to a folder of this name, where the user has not."""
    given = os.environ.get("TORCHINDUCTOR_CACHE_DIR")
    if not given or Path(given).name.startswith("torchinductor_"):
        return cache_folder("compiled")
    return Path(given, "hamgan")


@functools.cache
def _processor() -> object:
    """Identify the processor, since a cache in a shared home folder serves several machines."""
    listing = Path("/proc/cpuinfo")
    features = listing.exists() and re.search(
        r"(?m)^(flags|Features).*", listing.read_text("utf-8")
    )
    return platform.machine(), platform.libc_ver(), features[0] if features else platform.node()
