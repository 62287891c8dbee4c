"""GBP inside a function that jax compiles.

Stopping, falling back and warning all branch on values, which traced code
cannot do. So the solve is a call to the host, and the compiled program holds
only its result and its gradient, however many sweeps they took.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _backend as bk
from .._network import Network
from .._observables import Value, environments, with_gradient
from .._solver import Settings
from .gbp import GBP
from .region_graph import RegionGraph


def solve_traced(
    live: Network, regions: Any, settings: Settings, run: dict[str, Any]
) -> Value:
    import jax

    if not (isinstance(regions, str) and regions == "auto"):
        # plan once, and raise any error now and not inside the callback
        regions = RegionGraph._of(
            live.layout, regions, False, settings.max_memory
        )
    dtype = live.like.dtype
    real = np.finfo(dtype).dtype
    # the callback outlives the trace, so it must hold no tracer
    shell = replace(
        live.holding([None] * len(live.layers)), exponent=0.0, arrays=[]
    )

    def solve(*data: Any) -> Any:
        network = shell.holding([np.asarray(x) for x in data])
        gbp = GBP._of(network, regions, settings, live=True).run(**run)
        phase, log = Value.of(gbp._solver, network)
        slopes = environments(gbp._solver, network)
        return (
            np.asarray(phase, dtype),
            np.asarray(log, real),
            [np.asarray(slope, dtype) for slope in slopes],
        )

    data = [bk.detach(tables.data) for tables in live.layers]
    shapes = (
        jax.ShapeDtypeStruct((), dtype),
        jax.ShapeDtypeStruct((), real),
        [jax.ShapeDtypeStruct(x.shape, dtype) for x in data],
    )
    phase, log, slopes = jax.pure_callback(
        solve, shapes, *data, vmap_method="sequential"
    )
    return with_gradient(Value(phase, log), live, slopes)
