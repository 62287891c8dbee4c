"""The value of a network as a backend scalar."""

from __future__ import annotations

import cmath
import math
from typing import Any, NamedTuple

import autoray as ar
import numpy as np

from .._base import backend as bk
from .._base.errors import warn
from .._network.source import Source


class Value(NamedTuple):
    """``phase * exp(log)``, without the network's exponent."""

    phase: Any
    log: Any

    @classmethod
    def of(cls, log_z: complex, source: Source) -> Value:
        if log_z.real == -math.inf:
            return cls(0.0, -math.inf)
        if source.is_norm or not cmath.isfinite(log_z):
            return cls(1.0, log_z.real)
        if bk.is_complex(source.like):
            return cls(cmath.exp(1j * log_z.imag), log_z.real)
        return cls(math.copysign(1.0, math.cos(log_z.imag)), log_z.real)

    def scalar(self, source: Source, power: float, strip: bool) -> Any:
        """The value, or for a `power` of 1/2 the root of its modulus."""
        like = source.like
        real = "float32" if bk.is_single(like) else "float64"
        exponent = power * (self.log / math.log(10) + source.exponent)
        phase = self.phase if power == 1 else abs(self.phase)
        phase = bk.convert(phase, like, None if power == 1 else real)[()]
        if strip:
            if not isinstance(exponent, float):
                xp = bk.namespace(exponent)
                return phase, xp.where(phase == 0, 0.0, exponent)
            exponent = 0.0 if self.phase == 0 else exponent
            if ar.infer_backend(like) in ("torch", "jax"):
                exponent = bk.convert(exponent, like, real)
            return phase, exponent
        if not bk.is_traced(known := bk.detach(exponent)):
            _warn_out_of_range(float(known), real)
        with np.errstate(over="ignore"):
            if isinstance(exponent, float):
                exponent = np.float64(exponent)
            size = bk.convert(10.0**exponent, like, real)[()]
        if isinstance(size, np.generic) and np.isinf(size):
            # a zero real or imaginary part must not become NaN
            parts = np.array([phase]).view(real)
            parts = np.where(parts, np.copysign(size, parts), 0)
            return parts.view(phase.dtype)[0]
        return phase * size


def _warn_out_of_range(exponent: float, dtype: str) -> None:
    limits = np.finfo(dtype)
    low, high = math.log10(limits.tiny), math.log10(limits.max)
    if math.isfinite(exponent) and not low <= exponent <= high:
        warn(
            f"The value is about 1e{exponent:.0f}, which "
            f"{'overflows' if exponent > 0 else 'underflows'} in {dtype}. "
            "Pass strip_exponent=True to get its sign and its exponent.",
            RuntimeWarning,
        )
