"""Join the tensors of many factors, those of one pattern in a stack."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._base import backend as bk
from .._base.backend import Array
from .._base.clock import check_time
from .._contract.product import Term
from .._contract.scaled import contract_terms
from . import constants as c

#: One factor's tensors with their labels, and its labels and sizes.
Job = tuple[list[Term], dict[Any, int]]
#: An array, and the logarithm of the scale that was taken out of it.
Merged = tuple[Array, float]


def merge_all(jobs: Iterable[Job]) -> list[Merged]:
    """Each job's tensors contracted to its output, in the order given."""
    out: dict[int, Merged] = {}
    alike: dict[Hashable, dict[int, Job]] = {}
    for i, job in enumerate(jobs):
        check_time()
        if (key := _pattern(*job)) is None:
            out[i] = _merge(*job)
            continue
        alike.setdefault(key, {})[i] = job
        if len(alike[key]) == c.MOST_STACKED:
            out |= _merge_alike(alike.pop(key))
    for stack in alike.values():
        check_time()
        out |= _merge_alike(stack)
    return [out[i] for i in range(len(out))]


def _merge(terms: list[Term], output: dict[Any, int]) -> Merged:
    """Contract tensors, take diagonals and transpose, to `output`."""
    array, labels = terms[0]
    if len(terms) == 1 and len(labels) == len(output) == len(
        {*labels} & {*output}
    ):
        axes = [labels.index(label) for label in output]
        return bk.namespace(array).transpose(array, axes), 0.0
    return contract_terms(terms, output)


def _pattern(terms: list[Term], output: dict[Any, int]) -> Hashable | None:
    """What factors must share to be stacked, if this one can be."""
    if len(terms) < 2 or any(type(x) is not np.ndarray for x, _ in terms):
        return None
    sizes = {k: n for x, labels in terms for k, n in zip(labels, x.shape)}
    sizes |= output
    if math.prod(sizes.values()) > c.STACKED_ENTRIES:
        return None
    number = {k: i for i, k in enumerate(sizes)}
    rows = [*(labels for _, labels in terms), output]
    return *sizes.values(), *(tuple([number[k] for k in r]) for r in rows)


def _merge_alike(jobs: dict[int, Job]) -> dict[int, Merged]:
    """Contract jobs of one pattern at once, along a batch index "factor"."""
    terms, output = next(iter(jobs.values()))
    if len(jobs) < c.FEWEST_STACKED:
        return {i: _merge(*job) for i, job in jobs.items()}
    stacked = []
    for k, (_, labels) in enumerate(terms):
        stack = np.stack([tensors[k][0] for tensors, _ in jobs.values()])
        stacked.append((stack, ["factor", *labels]))
    with np.errstate(all="ignore"):
        stack, log = contract_terms(stacked, {"factor": len(jobs), **output})
        peaks = abs(stack).reshape(len(jobs), -1).max(axis=1)
        logs = (log + np.log(peaks.astype(float))).tolist()
        stack = stack / peaks.reshape(-1, *[1] * len(output))
    return {
        i: (stack[k], logs[k]) if peaks[k] > c.STACKED_FLOOR else _merge(*job)
        for k, (i, job) in enumerate(jobs.items())
    }
