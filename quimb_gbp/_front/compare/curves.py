"""Which methods are compared, and at which sizes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from ..._base.errors import TooLargeError
from ..._estimate.choose import ladders_for
from ..._estimate.clusters import ClusterSeries
from ..._estimate.planar import PlanarSeries
from ..._estimate.sampled import Annealed, Guided
from ..._estimate.tori import Tori
from ..._messages.attempt import Grouping
from ..._regions.placement import Planar
from ..._regions.rings import coverage, plaquettes
from . import ours, peers
from .table import Row
from .trial import Result, Skipped, Task, Trial

FAMILIES = "gbp", "bp", "loops", "boundary"
# With more plaquettes than these on one leg, R2 plaquettes overlap too much,
# as in 3D, and loops are too many to list.
_PLANAR, _DENSE = 2, 8
# At least how many times longer each size takes than the one before.
_LADDER_GROWTH, _LOOP_GROWTH, _BOND_GROWTH = 0.5, 5, 1.5
_PLANAR_BONDS = 4, 8, 16, 32
# Our ladders, each with its name in a legend and its number of steps.
_LADDERS = {
    ClusterSeries: ("our clusters", 4),
    Guided: ("our sampling", 3),
    Annealed: ("our annealing", 3),
    Tori: ("our tori", 2),
}


def trials_for(
    task: Task, methods: Sequence[str], sizes: dict[str, list[Any]]
) -> Iterator[Trial]:
    """All trials, in the table's order. Empty `sizes` mean the defaults."""
    crowding, shortest = _plaquettes(task)
    for family in dict.fromkeys(methods):
        if family == "gbp":
            yield from _ours(task, sizes["regions"], crowding)
        elif task.norm.cache.source.dim:
            yield _refused(family, "needs a finite network")
        elif family == "bp":
            yield from _bp(task)
        elif family == "boundary":
            yield from _boundary(task, sizes["max_bonds"])
        elif crowding > _DENSE and not sizes["loop_sizes"]:
            why = "the graph has too many short loops; pass loop_sizes to try"
            yield _refused(family, why)
        else:
            yield from _loops(task, sizes["loop_sizes"], shortest)


def _plaquettes(task: Task) -> tuple[int, int]:
    """The most plaquettes on one leg, and the tensors of the smallest."""
    layout = task.norm.cache.layout(Grouping.TENSORS)
    try:
        rings = plaquettes(layout)
    except TooLargeError:
        return _DENSE + 1, 4
    shortest = int(rings.lengths.min()) // 2 if len(rings) else 4
    return int(coverage(rings, layout).max()), min(max(shortest, 3), 8)


def _ours(task: Task, given: list[Any], crowding: int) -> Iterator[Trial]:
    larger = ["r1-voxels", "r2-voxels"] if crowding > _PLANAR else ["r2"]
    presets = ["bp"] if crowding > _DENSE else ["bp", "r1", *larger]
    for choice in given or [*presets, "auto"]:
        name = "custom" if isinstance(choice, list) else choice
        name = str(getattr(choice, "name", name))
        row = Row(f"GBP {name}", "gbp", name, curve="GBP")
        run = partial(ours.gbp, regions=choice, given=bool(given))
        yield Trial(row, run, given=bool(given))
    if given:
        return
    kinds = set(map(type, ladders_for(task.norm)))
    for k, bond in enumerate(_PLANAR_BONDS if PlanarSeries in kinds else ()):
        row = Row(f"planar, χ={bond}", "gbp", f"χ={bond}", curve="our planar")
        run = partial(ours.gbp, regions=Planar(bond), given=False)
        yield Trial(row, run, k, _BOND_GROWTH)
    for kind, (label, steps) in _LADDERS.items():
        if crowding <= _DENSE if kind is ClusterSeries else kind in kinds:
            run = partial(ours.next_rung, kind=kind, windows=Tori in kinds)
            for k in range(steps):
                row = Row(f"{label}, step {k + 1}", "gbp", curve=label)
                yield Trial(row, partial(run, step=k + 1), k, _LADDER_GROWTH)


def _bp(task: Task) -> Iterator[Trial]:
    yield Trial(Row("quimb BP", "bp", curve="quimb BP"), peers.plain_bp)
    if peers.suits_vector_bp(task):
        row = Row("quimb BP, vectorised", "bp", "vectorised", curve="quimb BP")
        yield Trial(row, partial(peers.plain_bp, vectorised=True))


def _loops(task: Task, given: list[int], shortest: int) -> Iterator[Trial]:
    expansions = {"loop clusters": "_gloop_expand"}
    if peers.has_loop_series(task):
        expansions["loop series"] = "_loop_series_expansion"
    for name, suffix in expansions.items():
        for k, n in enumerate(given or range(shortest, shortest + 5, 2)):
            row = Row(f"{name} {n}", "loops", str(n), curve=f"quimb {name}")
            run = partial(peers.loops, size=n, suffix=suffix)
            yield Trial(row, run, k, _LOOP_GROWTH, bool(given))


def _boundary(task: Task, given: list[int]) -> Iterator[Trial]:
    run = peers.boundary if task.is_lattice else peers.compressed
    name, label = run.__name__, f"quimb {run.__name__}"
    for k, n in enumerate(given or (2, 4, 8, 16, 32)):
        row = Row(f"{name}, χ={n}", "boundary", f"χ={n}", curve=label)
        yield Trial(row, partial(run, bond=n), k, _BOND_GROWTH, bool(given))


def _refused(family: str, why: str) -> Trial:
    def run(task: Task) -> Result:
        raise Skipped(why)

    name = {"bp": "quimb BP", "loops": "loop clusters"}.get(family, family)
    return Trial(Row(name, family, curve=name), run)
