"""Calls that reach each kind of environment, with named regions and clusters.

``python tests/project/catalogue.py`` writes what they give to
``catalogue.json``. That file holds the values of release 0.2.0.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import quimb as qu
import quimb.tensor as qtn
import torch

import quimb_gbp as qg

RECORD = Path(__file__).with_suffix(".json")
HEISENBERG = np.array(qu.ham_heis(2).real)


def circuit():
    gates = qtn.Circuit(6)
    for _ in range(2):
        for q in range(6):
            gates.rx(0.6, q)
        for (a, b), (c, d) in qtn.edges_2d_square(2, 3):
            gates.rzz(0.5, 3 * a + b, 3 * c + d)
    return gates.psi


def chain():
    data = np.random.default_rng(0).random((3, 3, 2))
    return qg.UnitCell(qtn.Tensor(data, "lrk", "A"), [("r", "l", (1,))])


def steep():
    tn = qtn.TN2D_rand(3, 4, 2, seed=2, dist="uniform")
    for ix in tn.inner_inds():
        for tid, power in zip(sorted(tn.ind_map[ix]), (1, -1)):
            scale = np.array([1.0, 1e30]) ** power
            tn.tensor_map[tid].multiply_index_diagonal_(ix, scale)
    return tn


ALL = [("exact", 0), ("bp", 0), ("bp", 6), ("r1", 0), ("r1", 8)]
CELL = [("bp", 0), ("bp", 6), ("r1", 0), ("r2", 0)]
FLAT = {
    "glass": (
        lambda: qg.models.spin_glass((4, 5), 0.5),
        [*ALL, ("sites:r1", 0), ("r2", 0), ("r1", qg.Windows(3))],
    ),
    "hyper": (
        lambda: qtn.HTN2D_classical_ising_partition_function(4, 4, 0.3, 0.1),
        [*ALL, ("r1-stars", 0)],
    ),
    "complex": (
        lambda: qtn.TN2D_rand(4, 4, 2, seed=1, dist="uniform", dtype=complex),
        ALL,
    ),
    "cube": (
        lambda: qtn.TN3D_rand(2, 3, 3, 2, seed=0, dist="uniform"),
        [("exact", 0), ("bp", 4), ("r1-voxels", 0)],
    ),
    "steep": (steep, ALL[:4]),
    "ice": (lambda: qg.models.ice("square"), [("bp", 0), ("r2", 0)]),
    "villain": (lambda: qg.models.villain(0.5), CELL),
}
STATES = {
    "peps": (
        lambda: qg.models.random_peps(3, 4, 2, 0.3, dtype="complex128"),
        ((1, 1), (2, 2)),
        ALL,
    ),
    "circuit": (circuit, (0, 1), [("exact", 0), ("bp", 0), ("sites:bp", 4)]),
    "chain": (chain, (((0,), "A"), ((2,), "A")), [("exact", 0), ("bp", 0)]),
    "aklt": (qg.models.aklt, (((0, 0), "A"),), CELL[:3]),
}


def flat(make, regions, gloops):
    tn = make()
    gbp = qg.GBP(tn, regions, output_inds=()).run(tol=1e-12)
    tid, tensor = list(getattr(tn, "tn", tn).tensor_map.items())[-1]
    environment = gbp.environment(tid)
    return gbp.status, [
        gbp.contract(gloops=gloops),
        gbp.marginal(tensor.inds[:2], gloops=gloops).data,
        gbp.marginals()[tensor.inds[0]],
        environment.transpose(*tensor.inds).data * tensor.data,
    ]


def state(make, where, regions, gloops):
    gbp = qg.NormGBP(make(), regions).run(tol=1e-12)
    rho = gbp.partial_trace(where, gloops=gloops)
    value = gbp.local_expectation(HEISENBERG, where, gloops=gloops)
    return gbp.status, [gbp.contract(gloops=gloops), rho, value]


def gradients(regions, gloops):
    psi, info = qg.models.random_peps(3, 3, 2, 0.1), {}
    psi.apply_to_arrays(lambda x: torch.tensor(x, requires_grad=True))
    options = {"gloops": gloops, "gauge": "keep", "tol": 1e-12, "info": info}
    terms = {((1, 1), (1, 2)): HEISENBERG}
    losses = [
        psi.norm_gbp(regions, **options).log(),
        psi.compute_local_expectation_gbp(terms, regions, **options),
    ]
    grads = [torch.autograd.grad(y, psi[0, 1].data)[0].numpy() for y in losses]
    return info["status"], grads


CALLS = {
    **{
        f"{name} {regions} {gloops}": partial(flat, make, regions, gloops)
        for name, (make, choices) in FLAT.items()
        for regions, gloops in choices
    },
    **{
        f"{name} {regions} {gloops}": partial(state, make, at, regions, gloops)
        for name, (make, at, choices) in STATES.items()
        for regions, gloops in choices
    },
    **{
        f"gradients {regions} {gloops}": partial(gradients, regions, gloops)
        for regions, gloops in ALL[:4]
    },
}


def result(name):
    """The status, and the real and imaginary parts of each array."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status, arrays = CALLS[name]()
    parts = [np.ravel(x).astype(complex).view(float) for x in arrays]
    return [status, [[float(f"{v:.11g}") for v in x] for x in parts]]


if __name__ == "__main__":
    lines = (f'"{name}": {json.dumps(result(name))}' for name in CALLS)
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
