"""Cages: closed surfaces made of a few plaquettes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.clock import check_time
from .._base.compiled import compiled, helper
from .._base.errors import TooLargeError
from .._base.ragged import Ints, Ragged
from .._network.layout import Layout
from .sets import contained, distinct, holders

#: The most plaquettes that a cage may have.
MOST_FACES = 8
# The search from one plaquette gives up after this many steps.
_STEPS = 200_000
# It returns to Python, and so to the clock, after this many plaquettes.
_STARTS = 32


class _Faces(NamedTuple):
    """The plaquettes, and the ways to look them up by a leg."""

    #: each plaquette's leg codes
    ptr: Ints
    codes: Ints
    #: for each leg, its places in `codes`; and each place's plaquette
    place_ptr: Ints
    places: Ints
    owner: Ints


def cages(rings: Ragged, layout: Layout) -> Ragged:
    """The legs of each smallest cage.

    In a cage, each leg lies in two of its plaquettes or in none, and no other
    plaquette divides it. A plaquette has two sides, so the search from it
    stops once it lies in two cages.
    """
    legs = len(layout.scopes.data)
    found = Ragged.from_rows([])
    if not len(rings):
        return found
    sides = np.zeros(len(rings), dtype=np.int64)
    for faces in range(3, MOST_FACES + 1):
        out = _surfaces(rings, legs, np.flatnonzero(sides < 2), faces)
        walls = rings.take(out[:, 0].ravel()).shifted(out[:, 1].ravel())
        closed = distinct(
            Ragged(walls.ptr[::faces], walls.data).as_sets(), legs
        )
        inside = contained(closed, rings, legs)
        whole = np.bincount(inside.outer, minlength=len(closed)) == faces
        sides += np.bincount(
            inside.inner[whole[inside.outer]], minlength=len(rings)
        )
        found = Ragged.join([found, closed.take(whole)])
    return found


def _surfaces(rings: Ragged, legs: int, starts: Ints, faces: int) -> Ints:
    """The plaquettes and their shifts in each closed surface at `starts`."""
    places, longest = holders(rings, legs), int(rings.lengths.max())
    known = _Faces(rings.ptr, rings.data, places.ptr, places.data, rings.owner)
    found = [np.empty(0, np.int64)]
    for done in range(0, len(starts), _STARTS):
        check_time()
        part = starts[done : done + _STARTS]
        surfaces, finished = _search(known, part, faces, longest)
        if not finished:
            raise TooLargeError(
                "The plaquettes overlap too densely for a search for cages. "
                "Use regions='auto', or give the regions as a list."
            )
        found.append(surfaces)
    return np.concatenate(found).reshape(-1, 2, faces)


@compiled
def _search(
    known: _Faces, starts: Ints, faces: int, longest: int
) -> tuple[Ints, bool]:
    """Close surfaces depth first, and say whether the search finished.

    A leg is *open* while one face has it. Each step tries the faces that
    would close the first open leg, as one folds up a cube from a square.
    """
    legs, out = len(known.place_ptr) - 1, [0][:0]
    # the legs of the faces so far, and where each has its second copy
    codes, partner = np.empty((2, faces * longest), np.int64)
    # by depth: its face, the legs before it, the leg to close, the next try
    ring, shift, size, target, cursor = np.zeros((5, faces), np.int64)
    for start in starts:
        ring[0], depth = start, 0
        for _ in range(_STEPS):
            face = known.codes[
                known.ptr[ring[depth]] : known.ptr[ring[depth] + 1]
            ]
            loose, first = _add(
                face, shift[depth], size[depth], codes, partner
            )
            if loose == 0 and depth + 1 == faces:
                out += list(ring) + list(shift)
            elif 0 < loose <= (faces - depth - 1) * longest:
                depth += 1
                size[depth], target[depth] = size[depth - 1] + len(face), first
                cursor[depth] = known.place_ptr[first % legs]
            while (
                depth
                and cursor[depth] == known.place_ptr[target[depth] % legs + 1]
            ):
                depth -= 1
            if not depth:
                break
            place = known.places[cursor[depth]]
            cursor[depth] += 1
            ring[depth] = known.owner[place]
            shift[depth] = target[depth] - known.codes[place]
        else:
            return np.array(out), False
    return np.array(out), True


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
