"""Helpers of compiled loops, and arithmetic that becomes vector instructions.

The C library's ``log`` and ``exp`` take one number at a time, and numba's
complex division raises at zero. Those here do neither.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable


def thread_count() -> int:
    """What ``numba.get_num_threads()`` gives, without its side effects.

    It would start numba's pool, which kills forked children, and fix the
    start method of `multiprocessing`.
    """
    started = getattr(numba.np.ufunc.parallel, "_is_initialized", False)
    default = numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads() if started else default


def helper(function: Callable[..., Any], *flags: str) -> Any:
    """Compile a function that only compiled code calls, which is quicker."""
    options = {"error_model": "numpy", "fastmath": {"contract", *flags}}
    return register_jitable(no_cfunc_wrapper=True, **options)(function)


def summing(function: Callable[..., Any]) -> Any:
    """Compile a helper that may add in any order, as a vectorised sum must."""
    return helper(function, "reassoc")


# Added to a small number, this leaves the nearest integer in the lowest bits.
_ROUND = 1.5 * 2.0**52
_ROUND_BITS = int(np.float64(_ROUND).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_LN2 = math.log(2)
_ATANH = tuple(2 / k for k in range(19, 0, -2))
_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@helper
def log(x: float) -> float:
    """ln x = k ln 2 + 2 atanh(z), for positive normal x. NaN stays NaN."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (power << 52)).view(np.float64)
    z, series = (rest - 1) / (rest + 1), 0.0
    for term in _ATANH:
        series = series * (z * z) + term
    twos = np.int64(power + _ROUND_BITS).view(np.float64) - _ROUND
    return twos * _LN2 + z * series + 0 * x


@helper
def exp(x: float) -> float:
    """exp(x) = 2^k exp(x - k ln 2), for x between -708 and 709."""
    shifted = np.float64(x * (1 / _LN2) + _ROUND)
    rest, series = x - (shifted - _ROUND) * _LN2, 0.0
    for term in _EXP:
        series = series * rest + term
    power = shifted.view(np.int64) - _ROUND_BITS
    return series * np.int64((power + 1023) << 52).view(np.float64)


def over(a: Any, b: Any) -> Any:
    """``a / b``."""
    return a / b


@overload(over, jit_options={"error_model": "numpy"})
def _over(a: Any, b: Any) -> Any:
    def of_complex(a: Any, b: Any) -> Any:
        scale = 1 / abs(b)
        return a * (np.conj(b) * scale) * scale

    return of_complex if numba.complex128 in (a, b) else over


def root_of_sign(z: Any, root: float) -> Any:
    """A root of a phase. A real sign is kept as it is."""
    return z ** (1 / root) if isinstance(z, complex) else z


@overload(root_of_sign)
def _root_of_sign(z: Any, root: Any) -> Any:
    def real(z: Any, root: Any) -> Any:
        return z

    def of_complex(z: Any, root: Any) -> Any:
        return z ** (1 / root)

    return of_complex if z == numba.complex128 else real


@helper
def sign(z: Any) -> Any:
    """The phase of `z`, or 1 for zero."""
    return over(z, abs(z)) if abs(z) > 1e-305 else z * 0 + 1


@helper
def larger(a: float, b: float) -> float:
    return b if b > a else a
