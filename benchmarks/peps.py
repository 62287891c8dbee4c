"""The paper's study of random PEPS, and the cost of a sweep.

Name some parts to run only those: study, cost, large.
"""

import math
import warnings
from concurrent.futures import ProcessPoolExecutor

import cotengra as ctg
import numpy as np
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp
from common import (
    header,
    in_fresh_process,
    memory,
    row,
    run_parts,
    stripped_log,
    timed,
)

import quimb_gbp as qg
from quimb_gbp._base.budget import Budget
from quimb_gbp._messages.kernels.batched import Schedule
from quimb_gbp._messages.kernels.wiring import make_wiring
from quimb_gbp._network.read import read_source
from quimb_gbp._network.reduce import assemble
from quimb_gbp._regions.named import named_regions

L, STATES, CENTRE = 10, 10, "I5,5"
ALPHAS = (0.0, 0.15, 0.3, 0.5, 0.7, 0.85, 1.0)
METHODS = ("uniform", "keep", "BP", "loops of 4", "bMPS 9")
REFERENCE_BOND = 48


def boundary(psi, max_bond):
    """ln Z and the central environment, from boundaries around its row."""
    tn = psi.make_norm()
    options = {
        "max_bond": max_bond,
        "layer_tags": ("KET", "BRA"),
        "equalize_norms": 1.0,
    }
    tn.contract_boundary_from_xmin_((0, 4), **options)
    tn.contract_boundary_from_xmax_((6, L - 1), **options)
    search = ctg.RandomGreedyOptimizer(seed=0, parallel=False)
    centre, rest = tn.select(CENTRE), tn.select(CENTRE, "!any")
    env = rest.contract(all, optimize=search, preserve_tensor=True)
    z = (centre | env).contract()
    return math.log(abs(z)) + math.log(10) * tn.exponent, env / z


def one_state(alpha, dtype, seed):
    """Each method's errors in ln Z a site and in the environment."""
    warnings.simplefilter("ignore")
    psi = qg.models.random_peps(L, L, 3, alpha, dtype=dtype, seed=seed)
    found = {"bMPS 9": boundary(psi, 9)}
    for name, regions, gauge in (
        ("uniform", "r1", "uniform"),
        ("keep", "r1", "keep"),
        ("BP", "bp", "keep"),
    ):
        gbp = qg.NormGBP(psi, regions, gauge=gauge).run(
            1000 if name != "keep" else 120, tol=1e-6
        )
        if gbp.converged:
            found[name] = gbp.log_z, gbp.environment(CENTRE)
    bp = qbp.D2BP(psi)
    bp.run(tol=1e-6, tol_rolling_diff=0.0)
    if bp.converged:
        found["loops of 4"] = (
            stripped_log(
                bp.contract_gloop_expand(gloops=4, strip_exponent=True)
            ),
            None,
        )
    log_z, env = boundary(psi, REFERENCE_BOND)
    return {
        name: (
            abs(value - log_z) / L**2,
            math.nan if own is None else (own - env).norm() / env.norm(),
        )
        for name, (value, own) in found.items()
    }


def summary(results, name):
    errors = [result[name] for result in results if name in result]
    if not errors:
        return "0%"
    free, env = np.median(errors, axis=0)
    share = f"{len(errors) / len(results):.0%}: " * (name != "bMPS 9")
    return share + f"{free:.0e}" + (f" / {env:.0e}" if env == env else "")


def study():
    header("α", *METHODS)
    everything = []
    cases = [(a, "float64") for a in ALPHAS] + [
        (a, "complex128") for a in (0.4,)
    ]
    with ProcessPoolExecutor() as pool:
        for number, (alpha, dtype) in enumerate(cases):
            jobs = [
                pool.submit(one_state, alpha, dtype, STATES * number + s)
                for s in range(STATES)
            ]
            everything += (results := [job.result() for job in jobs])
            name = f"{alpha}" + ", complex" * (dtype != "float64")
            row(name, *(summary(results, m) for m in METHODS))
    row("all", *(summary(everything, m) for m in METHODS))


def operations(offsets, sites, size, norm):
    """The multiplications in one R1 sweep of an infinite lattice."""
    inds = [[] for _ in range(sites)]
    for k in range(len(offsets)):
        inds[0].append(f"a{k}")
        inds[-1].append(f"b{k}")
    tensors = [
        qtn.Tensor(
            np.ones([size] * len(own) + [2] * norm), own + [f"k{i}"] * norm
        )
        for i, own in enumerate(inds)
    ]
    links = [(f"a{k}", f"b{k}", offset) for k, offset in enumerate(offsets)]
    cell = qg.UnitCell(qtn.TensorNetwork(tensors), links)
    network = assemble(read_source(cell, None, norm, Budget()))
    wiring = make_wiring(named_regions(network.layout, "r1", Budget()), True)
    return Schedule(wiring, network, False).flops()


def cost():
    header("Lattice", "Flat", "Paper", "Norm", "Paper")
    for name, offsets, sites, paper in (
        ("square", [(1, 0), (0, 1)], 1, (4, 7)),
        ("honeycomb", [(0, 0), (-1, 0), (0, -1)], 2, (3, 6)),
        ("triangular", [(1, 0), (0, 1), (1, 1)], 1, (6, 10)),
        ("cubic", [(1, 0, 0), (0, 1, 0), (0, 0, 1)], 1, (6, 10)),
    ):
        cells = []
        for norm in (False, True):
            sizes = (12, 16) if len(offsets) * (3 - sites) == 6 else (32, 48)
            a, b = (operations(offsets, sites, size, norm) for size in sizes)
            cells += [
                f"{math.log(b / a) / math.log(sizes[1] / sizes[0]):.1f}",
                paper[norm],
            ]
        row(name, *cells)


def large_bonds():
    psi = qg.models.random_peps(L, L, 5, 0.5)
    gbp, seconds = timed(lambda: qg.NormGBP(psi, "r1").run())
    return f"χ = 5: {gbp.status} in {seconds:.0f} s and {memory():.1f} GB"


def large():
    print("\n" + in_fresh_process(large_bonds))


if __name__ == "__main__":
    run_parts(study, cost, large)
