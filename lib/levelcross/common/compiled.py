"""Compilation of inner loops."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _source(module: str) -> bytes:
    path = Path(getattr(sys.modules[module], "__file__", None) or "")
    return path.read_bytes() if path.is_file() else b""


def _fingerprint() -> str:
    """Of the package's modules that are loaded. They include all that a function being defined can have imported."""
    loaded = sorted(name for name in list(sys.modules) if name.partition(".")[0] == "levelcross")
    return hashlib.sha256(b"".join(map(_source, loaded))).hexdigest()[:12]


def compiled(function: Function, **options: Any) -> Function:
    """Compile with numba on first use, and keep the machine code where a cache can be written.

    numba checks only the function's own file for changes, but builds in the constants and types of others. It names the
    cache after the function, so a fingerprint in that name keeps stale code from ever being loaded.
    """
    function.__qualname__ += f"_{_fingerprint()}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # numba found no folder that it can write to
        return cast(Function, numba.njit(nogil=True, **options)(function))


def lean(function: Function, **options: Any) -> Function:
    """As `compiled`, for one that makes no arrays. It needs no reference counts, which are slow to compile and run."""
    return compiled(function, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)


def inlined(function: Function, **options: Any) -> Function:
    """As `lean`, for one that only compiled code calls."""
    return lean(function, forceinline=True, no_cpython_wrapper=True, **options)


def vectorised(function: Function) -> Function:
    """As `lean`, and free to reorder sums so that they run in the processor's vector units."""
    return lean(function, fastmath={"reassoc", "contract"})
