"""GBP inside a function that jax compiles.

Stopping, falling back and warning all branch on values, which traced code
cannot do. So the whole strategy is a call to the host, and the compiled
program holds only its result and its gradient, however many sweeps they took.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _backend as bk
from .._network import Source
from .._observables import Value
from .._observables.gradient import by_shape, stacked

#: From a source and whether a gradient is wanted, to the value and the slopes.
Solve = Callable[[Source, bool], tuple[Value, list[np.ndarray]]]


def solve_traced(live: Source, solve: Solve) -> Value:
    import jax

    dtype = live.like.dtype
    real = np.finfo(dtype).dtype
    groups, shapes = by_shape(live.arrays), [x.shape for x in live.arrays]
    # the callback outlives the trace, so it must hold no tracer
    shell = live.emptied()

    def on_host(gradient: bool, *blocks: Any) -> list[np.ndarray]:
        arrays: list[Any] = [None] * len(shapes)
        for members, block in zip(groups, map(np.asarray, blocks)):
            for i, row in zip(members, block):
                arrays[i] = row.reshape(shapes[i])
        value, slopes = solve(replace(shell, arrays=arrays), gradient)
        like = arrays[0]
        return [
            np.asarray(value.phase, dtype),
            np.asarray(value.log, real),
            *(bk.convert(block, like) for block in stacked(slopes)),
        ]

    def call(gradient: bool, *blocks: Any) -> Any:
        results = [((), dtype), ((), real)]
        results += [(block.shape, dtype) for block in blocks] * gradient
        return jax.pure_callback(
            partial(on_host, gradient),
            [jax.ShapeDtypeStruct(*result) for result in results],
            *blocks,
            vmap_method="sequential",
        )

    @jax.custom_jvp
    def value(*blocks: Any) -> Any:
        return tuple(call(False, *blocks))

    @value.defjvp
    def value_and_change(blocks: Any, changes: Any) -> Any:
        phase, log, *slopes = call(True, *blocks)
        change = sum((s * dx).sum() for s, dx in zip(slopes, changes))
        turn = 1j * change.imag if dtype.kind == "c" else 0 * change
        return (phase, log), (phase * turn, change.real)

    return Value(*value(*stacked(live.arrays)))
