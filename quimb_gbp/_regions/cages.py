"""Cages: closed surfaces made of a few plaquettes."""

from __future__ import annotations

import numpy as np

from .._clock import check_time
from .._compiled import compiled
from .._errors import TooLargeError
from .._network import Layout
from .._ragged import Ints, Ragged
from .sets import contained, distinct, holders

#: The most plaquettes that a cage may have.
MOST_FACES = 8
# The search from one plaquette gives up after this many steps.
_STEPS = 200_000
# It returns to Python, and so to the clock, after this many plaquettes.
_STARTS = 32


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
    wiring = rings.ptr, rings.data, places.ptr, places.data, rings.owner
    state = np.empty((faces + 1, 2, faces * longest), dtype=np.int64)
    frames = np.empty((6, faces + 1), dtype=np.int64)
    found, room, done = [np.empty((0, 2, faces), np.int64)], 8 * _STARTS, 0
    while done < len(starts):
        check_time()
        out = np.empty((room, 2, faces), dtype=np.int64)
        count = _search(
            *wiring, starts[done : done + _STARTS], state, frames, out
        )
        if count == -2:
            raise TooLargeError(
                "The plaquettes overlap too densely for a search for cages. "
                "Use regions='auto', or give the regions as a list."
            )
        if count == -1:
            room *= 8
        else:
            found.append(out[:count].copy())
            done += _STARTS
    return np.concatenate(found)


@compiled
def _search(
    ptr: Ints,
    data: Ints,
    place_ptr: Ints,
    places: Ints,
    owner: Ints,
    starts: Ints,
    state: Ints,
    frames: Ints,
    out: Ints,
) -> int:
    """Close surfaces by covering one open leg at a time, depth first.

    Returns their number, -1 if `out` is too short, or -2 if it gives up.
    """
    faces, legs, found = out.shape[2], len(place_ptr) - 1, 0
    longest = state.shape[2] // faces
    # at each depth: the face added, the legs so far with their uses, the leg
    # to cover next and the next candidate to cover it with
    ring, shift, size = frames[0], frames[1], frames[2]
    target, cursor = frames[3], frames[4]
    for start in starts:
        size[0], depth, steps = 0, 0, 0
        ring[0], shift[0] = start, 0
        while True:
            codes, uses = state[depth + 1, 0], state[depth + 1, 1]
            n, fits = size[depth], True
            for i in range(n):
                codes[i], uses[i] = state[depth, 0, i], state[depth, 1, i]
            for e in range(ptr[ring[depth]], ptr[ring[depth] + 1]):
                i = 0
                while i < size[depth] and codes[i] != data[e] + shift[depth]:
                    i += 1
                if i == size[depth]:
                    codes[n], uses[n] = data[e] + shift[depth], 1
                    n += 1
                else:
                    uses[i] += 1
                    fits = fits and uses[i] == 2
            for d in range(depth):
                if ring[d] == ring[depth] and shift[d] == shift[depth]:
                    fits = False
            loose, first = 0, 0
            for i in range(n - 1, -1, -1):
                if uses[i] == 1:
                    loose, first = loose + 1, codes[i]

            if fits and loose == 0 and depth + 1 == faces:
                if found == len(out):
                    return -1
                for d in range(faces):
                    out[found, 0, d], out[found, 1, d] = ring[d], shift[d]
                found += 1
            elif fits and 0 < loose <= (faces - depth - 1) * longest:
                depth += 1
                size[depth], target[depth] = n, first
                cursor[depth] = place_ptr[first % legs]

            while (
                depth and cursor[depth] == place_ptr[target[depth] % legs + 1]
            ):
                depth -= 1
            if not depth:
                break
            e = places[cursor[depth]]
            cursor[depth] += 1
            ring[depth], shift[depth] = owner[e], target[depth] - data[e]
            steps += 1
            if steps > _STEPS:
                return -2
    return found
