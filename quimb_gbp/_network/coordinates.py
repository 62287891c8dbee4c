"""Lattice coordinates, read from site tags or index names."""

from __future__ import annotations

import re
import string
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from .._base.ragged import Ints
from .layout import Layout

# "I2,3", "s2,3", "CELL2,3" and "I(2, 3, 'A')"
_SITE = re.compile(r"[A-Za-z]+\(?(-?\d+(?:, ?-?\d+)*)(?:, ?'\w+'\))?\)?")


@dataclass(frozen=True)
class Coordinates:
    """Where the factors and the variables of a finite lattice are."""

    factors: Ints
    variables: Ints
    #: whether the sites are the variables, as in a hyper-index network
    on_variables: bool
    extent: Ints
    #: for each leg of each factor, how often it wraps in each direction
    wraps: Ints


def find_coordinates(layout: Layout, least: int = 1) -> Coordinates | None:
    """The coordinates, if the names give `least` directions or more."""
    if layout.dim:
        return None
    scopes, sites = layout.scopes, None
    owner = scopes.owner
    if layout.degrees.max() > 2:
        names = ([layout.names[i] for i in row] for row in layout.fused.rows())
        sites = _parse(names, least)
    on_variables = sites is not None
    if sites is not None:
        factors, variables = sites[scopes.data[scopes.ptr[:-1]]], sites
    else:
        first = np.unique(layout.tensor_factor, return_index=True)[1]
        sites = _parse((layout.tags[i] for i in first.tolist()), least)
        if sites is None:
            return None
        factors = sites
        variables = np.zeros((layout.count, sites.shape[1]), dtype=np.int64)
        variables[scopes.data] = sites[owner]
    extent = sites.max(axis=0) + 1
    gap = variables[scopes.data] - factors[owner]
    wraps = -np.sign(gap) * ((abs(gap) == extent - 1) & (extent > 2))
    if abs(gap + wraps * extent).max() > 1:
        # long bonds: these labels do not tell which loops wind
        wraps = np.zeros_like(wraps)
    return Coordinates(factors, variables, on_variables, extent, wraps)


def site_label(names: Iterable[Hashable]) -> str:
    """What follows the letters in the name that gives a site, if any does."""
    match = _site_match(names)
    return match[0].lstrip(string.ascii_letters) if match else ""


def _site_match(names: Iterable[Hashable]) -> re.Match[str] | None:
    """The first name with several coordinates, or else with one."""
    best = None
    for name in names:
        if isinstance(name, str) and (match := _SITE.fullmatch(name)):
            if "," in match[1]:
                return match
            best = best or match
    return best


def _parse(labels: Iterable[Iterable[Hashable]], least: int) -> Ints | None:
    """Coordinates from 0, of shape (sites, directions), from their names."""
    texts = []
    for names in labels:
        match = _site_match(names)
        if not match or match[1].count(",") + 1 < least:
            return None
        texts.append(match[1])
    if len({text.count(",") for text in texts}) != 1:
        return None
    try:
        numbers = np.array(",".join(texts).split(","), dtype=np.int64)
    except OverflowError:
        return None
    sites = numbers.reshape(len(texts), -1)
    return sites - sites.min(axis=0)
