"""Clusters of factors, with BP's messages around them.

A *joint* is one variable in one cluster. It is *kept* as an axis if several
members share it or it is asked for, and otherwise absorbs its message.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._base import backend as bk
from ..._base.backend import Array
from ..._base.clock import check_time
from ..._base.ragged import Ints, Ragged, classify, equal_rows, scramble
from ..._network.network import Network
from .. import constants as c
from .families import Family, Leaves
from .fermions import FermionicLeaves
from .sites import BP, SiteLeaves


class _Joints:
    """The variables of each cluster, and how its members meet on them."""

    def __init__(
        self, network: Network, clusters: Ragged, shown: Ragged
    ) -> None:
        layout, scopes = network.layout, network.layout.scopes
        cell, self.factor = np.divmod(clusters.data, len(scopes))
        codes = scopes.take(self.factor).shifted(layout.count * cell)
        self.sets = Ragged(codes.ptr[clusters.ptr], codes.data).as_sets()
        self.variable = self.sets.data % layout.count
        #: for each member, the numbers of its legs; and the joint of each
        legs = scopes.holding(np.arange(len(scopes.data)))
        self.legs = legs.take(self.factor)
        self.joint = self._find(codes.spread(clusters.owner), codes.data)
        self.shown = shown.holding(self._find(shown.owner, shown.data))
        members = np.bincount(self.joint)
        self.kept = members > 1
        self.kept[self.shown.data] = True
        #: each kept joint's number within its cluster
        self.label: Ints = np.cumsum(self.kept) - self.kept
        self.label -= self.sets.spread(self.label[self.sets.ptr[:-1]])
        #: whether messages from outside the cluster reach a kept joint
        self.weighted = self.kept & (members < layout.degrees[self.variable])

    def _find(self, cluster: Ints, code: Ints) -> Ints:
        return self.sets.ptr[cluster] + self.sets.locate(cluster, code)


def on_bp(
    bp: BP, clusters: Ragged, opened: Ints, shown: Ragged
) -> tuple[list[Family], Leaves, Ragged]:
    """The families, their leaves, and the variables inside each cluster.

    `opened` marks the members whose physical index stays open, and `shown`
    lists the variables of each cluster that do, in order.
    """
    network, joints = bp.network, _Joints(bp.network, clusters, shown)
    legs, kept = joints.legs, joints.kept[joints.joint]
    mask = legs.reduce(np.add, kept.astype(np.int64) << legs.column)
    first, site = classify(scramble(joints.factor, mask, opened))
    sites = np.column_stack([joints.factor, mask, opened])[first]

    outside = joints.weighted[joints.joint]
    ends = Ragged.from_pairs(joints.joint[outside], legs.data[outside], 0)
    ends = ends.take(ends.lengths > 0)
    first, weight = classify(ends.set_hash())
    operands = (
        clusters.holding(site),
        joints.sets.where(joints.weighted).holding(len(sites) + weight),
    )
    families = []
    for ids in equal_rows(_shapes(network, joints, clusters, opened)):
        check_time()
        rows = [x.take(ids).data.reshape(len(ids), -1) for x in operands]
        shape = _shape(network, joints, clusters, ids[0], opened)
        families.append(Family(ids, np.concatenate(rows, axis=1), *shape))
    inner = joints.sets.holding(joints.variable)
    inner = inner.where(joints.kept & ~joints.weighted)
    kind = FermionicLeaves if network.source.modes else SiteLeaves
    return families, kind(bp, sites, ends.take(first)), inner


def row_sums(values: Array, rows: Ragged) -> Array:
    """For each row of positions, the sum of `values` there, on any backend."""
    padded = bk.namespace(values).concatenate([values, 0 * values[:1]])
    where = np.full((len(rows), rows.lengths.max(initial=1)), values.shape[0])
    where[rows.owner, rows.column] = rows.data
    return bk.gather(padded, bk.indices(where, padded)).sum(1)


def _shapes(
    network: Network, joints: _Joints, clusters: Ragged, opened: Ints
) -> Ints:
    """A hash of each cluster, which those of one family share."""
    layout = network.layout
    axes = layout.axes[joints.variable].T
    each = scramble(joints.label, joints.weighted, *axes) * joints.kept
    each = scramble(joints.legs.reduce(np.add, each[joints.joint]), opened)
    if layout.layered:
        # what the layers share matters only if it is open, or not summed yet
        physical = np.where(opened, network.physical_sizes[joints.factor], 1)
        bits = np.log2(layout.sizes[joints.variable]) * joints.kept
        bits = joints.legs.reduce(np.add, bits[joints.joint])
        large = 2**bits * physical**2 > 0.99 * c.JOINED_ENTRIES
        size = network.layers[1].size[joints.factor]
        each = scramble(each, physical, size * large)
    members = clusters.holding(each)
    shown = joints.shown.holding(joints.label[joints.shown.data])
    return scramble(members.sequence_hash(), shown.sequence_hash())


def _shape(
    network: Network,
    joints: _Joints,
    clusters: Ragged,
    cluster: int,
    opened: Ints,
) -> Any:
    """The slots, the inputs, the output and the sizes of one cluster."""
    span = slice(*joints.sets.ptr[cluster : cluster + 2])
    variables = joints.variable[span][joints.kept[span]]
    axes = network.layout.axes[variables].tolist()
    output = joints.label[joints.shown[cluster]].tolist()
    operands: list[Any] = []
    apart: dict[int, int] = {}
    joint = joints.legs.holding(joints.joint)
    members = range(*clusters.ptr[cluster : cluster + 2])
    for column, member in enumerate(members):
        kept = joint[member][joints.kept[joint[member]]]
        labels = sorted(joints.label[kept].tolist())
        factor = joints.factor[member]
        if opened[member]:
            labels.append(len(axes))
            output.append(len(axes))
            axes.append([int(network.physical_sizes[factor])] * 2)
        operands.append(labels)
        ket, bra = (math.prod(axes[k][i] for k in labels) for i in (0, -1))
        if network.layout.layered and ket * bra > c.JOINED_ENTRIES:
            apart[column] = int(network.layers[1].size[factor]) // bra
    operands += joints.label[span][joints.weighted[span], None].tolist()
    return _labelled(operands, output, axes, apart)


def _labelled(
    operands: list[list[int]],
    output: list[int],
    axes: list[list[int]],
    apart: dict[int, int],
) -> Any:
    """Split the axes of the members whose ket and bra stay `apart`."""
    split = {k for column in apart for k in operands[column]}
    sizes: list[int] = []
    names, slots, inputs = [], [], []
    for k, pair in enumerate(axes):
        parts = pair if k in split else [math.prod(pair)]
        names.append(range(len(sizes), len(sizes) + len(parts)))
        sizes += parts
    for column, labels in enumerate(operands):
        if column not in apart:
            slots.append((column, -1))
            inputs.append(tuple(n for k in labels for n in names[k]))
            continue
        for half in (0, 1):
            slots.append((column, half))
            inputs.append((*(names[k][half] for k in labels), len(sizes)))
        sizes.append(apart[column])
    shown = tuple(n for k in output for n in names[k])
    return tuple(slots), tuple(inputs), shown, tuple(sizes)
