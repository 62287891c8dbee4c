"""Ising models, frustrated or not."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn
from scipy.integrate import quad

from .._front.gbp import GBP
from .._network.cell import UnitCell
from ._lattice import Bond, build

_SPIN = np.array([1.0, -1.0])


class Thermodynamics(NamedTuple):
    """The logarithm of Z, the energy and the entropy, each for one site."""

    log_z: float
    energy: float
    entropy: float


def ising(
    beta: float, h: float = 0.0, shape: Sequence[int] | None = None
) -> Any:
    """The square-lattice ferromagnet, with a spin on every bond index.

    Parameters
    ----------
    beta : float
        The inverse temperature.
    h : float, optional
        A field, which favours index 0.
    shape : (int, int), optional
        The size of a finite torus.

    Returns
    -------
    UnitCell or TensorNetwork
        One site ``"A"`` a cell. Its indices ``"A0"`` and ``"A2"`` are its own
        spin.
    """
    bonds: list[Bond] = [("A", "A", (1, 0)), ("A", "A", (0, 1))]
    return _on_spins(beta, h, bonds, [1.0, 1.0], shape)


def villain(beta: float, shape: Sequence[int] | None = None) -> Any:
    """The fully frustrated square-lattice model of Villain.

    The bonds within every second row are antiferromagnetic. Each bond index
    is a spin, with the whole Boltzmann matrix on one of its ends.

    Parameters
    ----------
    beta : float
        The inverse temperature.
    shape : (int, int), optional
        The number of cells in each direction of a finite torus.

    Returns
    -------
    UnitCell or TensorNetwork
        A cell has two sites, ``"A"`` and ``"B"``, one of each row.
    """
    bonds: list[Bond] = [
        ("A", "A", (1, 0)),
        ("B", "B", (1, 0)),
        ("A", "B", (0, 0)),
        ("B", "A", (0, 1)),
    ]
    return _on_spins(beta, 0.0, bonds, [1.0, -1.0, 1.0, 1.0], shape)


def villain_exact(beta: float) -> Thermodynamics:
    """The exact solution of the infinite Villain model.

    Parameters
    ----------
    beta : float
        The inverse temperature.

    Returns
    -------
    (log_z, energy, entropy)
        Each for one site.
    """
    # ln Z = ln(2 cosh beta) + <ln((a + root) / 2)> / 4, root^2 = a^2 - 4 z^4
    z = math.tanh(beta)

    def mean(f: Callable[[float, float], float]) -> float:
        # the integral over the second angle is done in closed form
        def integrand(angle: float) -> float:
            gap = (1 - z * z) ** 2 + 4 * (z * math.sin(angle / 2)) ** 2
            return f(angle, math.sqrt(gap * (gap + 4 * z * z)))

        near = [10.0**-k for k in range(1, 9)]
        return quad(integrand, 0, math.pi, points=near, limit=200)[0] / math.pi

    def a(angle: float) -> float:
        return (1 + z * z) ** 2 - 2 * z * z * math.cos(angle)

    def derivative(angle: float, root: float) -> float:
        da = 4 * z * (1 + z * z - math.cos(angle))
        return (da + (a(angle) * da - 8 * z**3) / root) / (a(angle) + root)

    log_z = np.logaddexp(beta, -beta)
    log_z += mean(lambda angle, root: math.log((a(angle) + root) / 2)) / 4
    energy = -z - (1 - z * z) * mean(derivative) / 4
    return Thermodynamics(float(log_z), energy, float(log_z + beta * energy))


def thermodynamics(gbp: GBP, model: Any, beta: float) -> Thermodynamics:
    """The energy and entropy of `villain` or `ising`, from the beliefs.

    Parameters
    ----------
    gbp : GBP
        A run on `model`.
    model : UnitCell or TensorNetwork
        A network whose tensors are Boltzmann weights ``exp(-beta * E)``, or
        0. For `ice` the energy is 0, and the entropy is the residual one.
    beta : float
        The inverse temperature at which `model` was built.

    Returns
    -------
    (log_z, energy, entropy)
        Each for one tensor, which is one site.
    """
    tn = model.tn if isinstance(model, UnitCell) else model
    if not beta > 0:
        raise ValueError(f"beta must be positive, not {beta!r}.")
    mean_log = math.log(10) * float(tn.exponent)
    for tensor in tn:
        tensor = tensor.collapse_repeated()
        weight = np.asarray(tensor.data)
        if np.iscomplexobj(weight) or (weight < 0).any():
            raise ValueError("The model's tensors must be non-negative.")
        belief = np.asarray(gbp.marginal(tensor.inds).data)
        mean_log += belief[weight > 0] @ np.log(weight[weight > 0])
    log_z, mean_log = gbp.log_z / tn.num_tensors, mean_log / tn.num_tensors
    return Thermodynamics(
        log_z, float(-mean_log / beta), float(log_z - mean_log)
    )


def spin_glass(
    shape: Sequence[int], beta: float, cyclic: bool = False, seed: int = 0
) -> Any:
    """An Ising model with random couplings of +1 and -1, as quimb builds it.

    Parameters
    ----------
    shape : sequence of int
        The size of a square or cubic lattice.
    beta : float
        The inverse temperature.
    cyclic : bool, optional
        Whether the lattice is a torus.
    seed : int, optional
        The seed of the couplings.

    Returns
    -------
    TensorNetwork2D or TensorNetwork3D
    """
    builders = {
        2: qtn.TN2D_classical_ising_partition_function,
        3: qtn.TN3D_classical_ising_partition_function,
    }
    if len(shape) not in builders:
        raise ValueError(f"shape must have 2 or 3 entries, not {shape!r}.")
    rng = np.random.default_rng(seed)
    couplings: dict[frozenset[Any], float]
    couplings = defaultdict(lambda: float(rng.choice([-1.0, 1.0])))

    def coupling(a: Any, b: Any) -> float:
        return couplings[frozenset((a, b))]

    return builders[len(shape)](*shape, beta=beta, j=coupling, cyclic=cyclic)


def _on_spins(
    beta: float,
    h: float,
    bonds: list[Bond],
    couplings: list[float],
    shape: Sequence[int] | None,
) -> Any:
    """Each bond carries its first site's spin to its second site."""
    arrays = {a: np.exp(beta * h * _SPIN) for a, _, _ in bonds}
    for (a, b, _), j in zip(bonds, couplings):
        weight = np.exp(beta * j * np.outer(_SPIN, _SPIN))
        for site, matrix in ((a, np.eye(2)), (b, weight)):
            arrays[site] = np.einsum("s...,sx->s...x", arrays[site], matrix)
    return build({k: x.sum(axis=0) for k, x in arrays.items()}, bonds, shape)
