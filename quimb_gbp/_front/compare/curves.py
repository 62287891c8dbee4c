"""Which methods are compared, and at which sizes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from ..._base.errors import TooLargeError
from ..._estimate.choose import ladders_for
from ..._estimate.ladder import Ladder, Problem
from ..._estimate.sampled import Annealed, Guided
from ..._estimate.series import ClusterSeries
from ..._estimate.tori import Tori
from ..._messages.attempt import Grouping
from ..._regions.rings import coverage, plaquettes
from . import ours, peers
from .trial import Curve, Result, Skipped, Task, Trial

FAMILIES = "gbp", "bp", "loops", "boundary"
# With more plaquettes than this on one leg, loops are too many to list.
_DENSE = 8


class Sizes(NamedTuple):
    """What the user gave, or None for the defaults."""

    regions: list[Any] | None
    loops: list[int] | None
    bonds: list[int] | None


def curves_for(task: Task, methods: list[str], sizes: Sizes) -> list[Curve]:
    crowding, shortest = _plaquettes(task)
    builders = {
        "gbp": partial(_ours, task, sizes.regions, crowding),
        "bp": partial(_bp, task),
        "loops": partial(_loops, task, sizes.loops, crowding, shortest),
        "boundary": partial(_boundary, task, sizes.bonds),
    }
    return [
        curve
        for family in dict.fromkeys(methods)
        for curve in (
            builders[family]()
            if family == "gbp" or task.is_finite
            else [_refused(family, "needs a finite network")]
        )
    ]


def _plaquettes(task: Task) -> tuple[int, int]:
    """The most plaquettes on one leg, and the tensors of the smallest."""
    layout = task.norm.cache.layout(Grouping.TENSORS)
    try:
        rings = plaquettes(layout)
    except TooLargeError:
        return _DENSE + 1, 4
    shortest = int(rings.lengths.min()) // 2 if len(rings) else 4
    return int(coverage(rings, layout).max()), min(max(shortest, 3), 8)


def _ours(task: Task, given: Any, crowding: int) -> Iterator[Curve]:
    choices = ["bp", "r1", "r2"]
    if crowding > 2:
        # R2 plaquettes overlap too much in 3D
        choices = ["bp", "r1", "r1-voxels", "r2-voxels"]
    trials = []
    for choice in given or [*choices[: 1 if crowding > _DENSE else 4], "auto"]:
        name = "custom" if isinstance(choice, list) else choice
        name = str(getattr(choice, "name", name))
        run = partial(ours.gbp, regions=choice, given=bool(given))
        trials.append(Trial(f"GBP {name}", name, run))
    yield Curve("gbp", "GBP", trials, given=bool(given))
    if given:
        return
    ladders = ladders_for(task.norm)
    windows = any(isinstance(ladder, Tori) for ladder in ladders)
    if crowding <= _DENSE:
        yield _ladder(
            "our clusters", partial(ClusterSeries, windows=windows), 4
        )
    for label, kind, steps in (
        ("our sampling", Guided, 3),
        ("our annealing", Annealed, 3),
        ("our tori", Tori, 2),
    ):
        if any(isinstance(ladder, kind) for ladder in ladders):
            yield _ladder(label, partial(_first, kind), steps)


def _first(kind: type, problem: Problem) -> Ladder:
    return next(x for x in ladders_for(problem) if isinstance(x, kind))


def _ladder(label: str, make: Callable[..., Ladder], steps: int) -> Curve:
    trials = [
        Trial(
            f"{label}, step {k}",
            "",
            partial(ours.next_rung, make=make, step=k),
        )
        for k in range(1, steps + 1)
    ]
    return Curve("gbp", label, trials, 0.5)


def _bp(task: Task) -> Iterator[Curve]:
    trials = [Trial("quimb BP", "", peers.plain_bp)]
    if peers.suits_vector_bp(task):
        run = partial(peers.plain_bp, vectorised=True)
        trials.append(Trial("quimb BP, vectorised", "vectorised", run))
    yield Curve("bp", "quimb BP", trials)


def _loops(
    task: Task, given: Any, crowding: int, shortest: int
) -> Iterator[Curve]:
    if crowding > _DENSE and not given:
        why = "the graph has too many short loops; pass loop_sizes to try"
        yield _refused("loops", why)
        return
    for series in (False, True)[: 1 + peers.has_loop_series(task)]:
        name = "loop series" if series else "loop clusters"
        run = partial(peers.loops, series=series)
        trials = [
            Trial(f"{name} {size}", str(size), partial(run, size=size))
            for size in given or range(shortest, shortest + 5, 2)
        ]
        yield Curve("loops", f"quimb {name}", trials, 5, bool(given))


def _boundary(task: Task, given: Any) -> Iterator[Curve]:
    run = peers.boundary if task.is_lattice else peers.compressed
    trials = [
        Trial(f"{run.__name__}, χ={n}", f"χ={n}", partial(run, bond=n))
        for n in given or (2, 4, 8, 16, 32)
    ]
    yield Curve("boundary", f"quimb {run.__name__}", trials, 1.5, bool(given))


def _refused(family: str, why: str) -> Curve:
    def run(task: Task) -> Result:
        raise Skipped(why)

    name = {"bp": "quimb BP", "loops": "loop clusters"}.get(family, family)
    return Curve(family, name, [Trial(name, "", run)])
