"""Cages: closed surfaces made of a few plaquettes."""

from __future__ import annotations

import numpy as np

from .._base.clock import check_time
from .._base.compiled import helper
from .._base.errors import TooLargeError
from .._base.jit import compiled, tick
from .._base.ragged import Ints, Ragged
from .._network.layout import Layout
from . import constants as c
from .constants import CAGE_STEPS
from .sets import Incidence, contained, distinct, unions


def cages(rings: Ragged, layout: Layout) -> Ragged:
    """The legs of each smallest cage.

    In a cage, each leg lies in two of its plaquettes or in none, and no other
    plaquette divides it. A plaquette has two sides, so the search from it
    stops once it lies in two cages.
    """
    legs = len(layout.scopes.data)
    if not len(rings):
        return rings
    sides, smallest = np.zeros(len(rings), dtype=np.int64), []
    for faces in range(3, c.MOST_FACES + 1):
        walls = _surfaces(rings, legs, np.flatnonzero(sides < 2), faces)
        closed = distinct(unions(walls, rings, legs).as_sets(), legs)
        inside = contained(closed, rings, legs)
        whole = np.bincount(inside.outer, minlength=len(closed)) == faces
        np.add.at(sides, inside.inner[whole[inside.outer]], 1)
        smallest.append(closed.take(whole))
    return Ragged.join(smallest)


def _surfaces(rings: Ragged, legs: int, starts: Ints, faces: int) -> Ragged:
    """The plaquette codes of each closed surface of `faces` at `starts`."""
    graph, longest = Incidence.of(rings, legs), int(rings.lengths.max())
    batches = [np.empty(0, np.int64)]
    for done in range(0, len(starts), c.CAGE_STARTS):
        check_time()
        part = starts[done : done + c.CAGE_STARTS]
        surfaces, finished = _search(graph, part, faces, longest)
        if not finished:
            raise TooLargeError(
                "The plaquettes overlap too densely for a search for cages. "
                "Use regions='auto', or give the regions as a list."
            )
        batches.append(surfaces)
    codes = np.concatenate(batches)
    return Ragged(np.arange(0, len(codes) + 1, faces), codes)


@compiled(0.7)
def _search(
    graph: Incidence, starts: Ints, faces: int, longest: int
) -> tuple[Ints, bool]:
    """Close surfaces depth first, and say whether the search finished.

    A leg is *open* while one face has it. Each step tries the faces that
    would close the first open leg, as one folds up a cube from a square.
    """
    legs, rings = len(graph.holder_ptr) - 1, len(graph.ptr) - 1
    out = [0][:0]  # empty, but of a type that numba can infer
    # the legs of the faces so far, and where each has its second copy
    codes, partner = np.empty((2, faces * longest), np.int64)
    # by depth: its face, the legs before it, the leg to close, the tries left
    chosen, size, target, cursor, stop = np.zeros((5, faces), np.int64)
    for start in starts:
        chosen[0], depth = start, 0
        for _ in range(CAGE_STEPS):
            tick()
            cell, ring = divmod(chosen[depth], rings)
            face = graph.items[graph.ptr[ring] : graph.ptr[ring + 1]]
            loose, first = _add(face, legs * cell, size[depth], codes, partner)
            if loose == 0 and depth + 1 == faces:
                out += list(chosen)
            elif 0 < loose <= (faces - depth - 1) * longest:
                depth += 1
                size[depth], target[depth] = size[depth - 1] + len(face), first
                cursor[depth] = graph.holder_ptr[first % legs]
                stop[depth] = graph.holder_ptr[first % legs + 1]
            while depth and cursor[depth] == stop[depth]:
                depth -= 1
            if not depth:
                break
            shift = rings * (target[depth] // legs)
            chosen[depth] = graph.holders[cursor[depth]] + shift
            cursor[depth] += 1
        else:
            return np.array(out, np.int64), False
    return np.array(out, np.int64), True


@helper
def _add(
    face: Ints, shift: int, size: int, codes: Ints, partner: Ints
) -> tuple[int, int]:
    """Put a face after the first `size` legs, in place of any later ones.

    Returns the number of open legs and the first of them. The number is -1 if
    some leg would be in three faces.
    """
    for i in range(size):
        partner[i] = partner[i] if partner[i] < size else -1
    for k in range(len(face)):
        codes[size + k], partner[size + k] = face[k] + shift, -1
        for i in range(size):
            if codes[i] == codes[size + k]:
                if partner[i] >= 0:
                    return -1, 0
                partner[i], partner[size + k] = size + k, i
                break
    loose, first = 0, 0
    for i in range(size + len(face) - 1, -1, -1):
        if partner[i] < 0:
            loose, first = loose + 1, codes[i]
    return loose, first
