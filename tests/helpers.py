"""Networks and exact values that several test files use."""

import math

import jax
import networkx as nx
import numpy as np
import quimb.tensor as qtn

import quimb_gbp as qg
from quimb_gbp._auto.settings import Settings
from quimb_gbp._front.estimate import read_problem

ising = qtn.TN2D_classical_ising_partition_function
hyper_ising = qtn.HTN2D_classical_ising_partition_function


def exact(tn):
    return tn.contract(all, output_inds=(), optimize="greedy")


def exact_log(tn):
    _, exponent = tn.contract(
        all, output_inds=(), optimize="greedy", strip_exponent=True
    )
    return float(exponent) * math.log(10)


def sweep_log(tn):
    """ln Z of a square lattice, by boundary contraction that cuts nothing."""
    _, exponent = tn.contract_boundary(
        max_bond=256,
        cutoff=1e-14,
        strip_exponent=True,
        final_contract_opts={"optimize": "greedy"},
    )
    return float(exponent) * math.log(10)


def log_z(tn, regions="auto", tol=None, **settings):
    return qg.GBP(tn, regions, **settings).run(tol=tol).log_z


def positive(edges, size=2, seed=0):
    """A network of random positive tensors on a graph."""
    return qtn.TN_from_edges_rand(edges, size, seed=seed, dist="uniform")


def grid(Lx, Ly, size=2, seed=0, **options):
    return qtn.TN2D_rand(
        Lx, Ly, size, seed=seed, **{"dist": "uniform", **options}
    )


def mapped(tn, function):
    tn = tn.copy()
    tn.apply_to_arrays(function)
    return tn


def regauged(tn, diagonal):
    """The same network, with `diagonal()` and its inverse on each bond."""
    tn = tn.copy()
    for ix in tn.inner_inds():
        a, b = (tn.tensor_map[tid] for tid in tn.ind_map[ix])
        d = np.asarray(diagonal(), a.dtype)
        a.multiply_index_diagonal_(ix, d)
        b.multiply_index_diagonal_(ix, 1 / d)
    return tn


def jax_gradients(loss, tn, jit=True):
    """A copy of `tn` that holds the gradient of `loss`."""
    arrays, skeleton = qtn.pack(tn)
    gradient = jax.grad(lambda arrays: loss(qtn.unpack(arrays, skeleton)))
    return qtn.unpack(
        (jax.jit(gradient) if jit else gradient)(arrays), skeleton
    )


def trace_distance(a, b):
    return abs(np.linalg.eigvalsh(np.asarray(a) - np.asarray(b))).sum() / 2


def solution_of(gbp):
    return gbp._environment.solution


def kernel_of(gbp):
    return solution_of(gbp).setup.kernel


def problem_of(tn, terms=None, physical=()):
    """What `estimate` hands to its ladders."""
    return read_problem(tn, terms, physical, Settings(max_memory=1e9))


class Counted:
    """An executor that counts the calls that it passes on."""

    def __init__(self, executor):
        self.executor, self.calls = executor, 0

    def submit(self, call):
        self.calls += 1
        return self.executor.submit(call)


def kicked_ising(m, n, steps, **options):
    circuit = qtn.Circuit(m * n, **options)
    for _ in range(steps):
        for q in range(m * n):
            circuit.rx(0.6, q)
        for (a, b), (c, d) in nx.grid_2d_graph(m, n).edges:
            circuit.rzz(0.5, a * n + b, c * n + d)
    return circuit


SPIN, Z = np.array([1.0, -1]), np.diag([1.0, -1])


def ising_site(beta, field, legs):
    """One spin, and then `legs` bonds that each carry a coupling's root."""
    values, vectors = np.linalg.eigh(np.exp(beta * np.outer(SPIN, SPIN)))
    root, site = vectors * values**0.5 @ vectors.T, np.exp(field * SPIN)
    for _ in range(legs):
        site = site[..., None] * root.reshape(2, *[1] * (site.ndim - 1), 2)
    return site


def ising_state(shape, beta, field=0.0, **options):
    """A state whose squared amplitudes are the Ising model's weights."""

    def fill(axes):
        return np.moveaxis(
            ising_site(beta / 2, field / 2, len(axes) - 1), 0, -1
        )

    kind = qtn.PEPS if len(shape) == 2 else qtn.PEPS3D
    return kind.from_fill_fn(fill, *shape, 2, **options)


def square_cell(array):
    site = qtn.Tensor(array, "kuldr"[5 - array.ndim :], "A")
    return qg.UnitCell(site, [("r", "l", (1, 0)), ("u", "d", (0, 1))])


def at(*offset):
    return offset, "A"
