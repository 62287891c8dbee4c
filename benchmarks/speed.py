"""GBP's whole call beside a peer's, in the same run.

Name some parts to run only those: bp, r2, peps, exact, auto, gradient,
marginals, correlations, phases, backends, threads, first-call,
large-bonds, million.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numba
import quimb as qu
import quimb.tensor as qtn
import quimb.tensor.belief_propagation as qbp
from common import (
    best_time,
    header,
    in_fresh_process,
    ising,
    memory,
    row,
    run_parts,
    stripped_log,
    timed,
)

import quimb_gbp as qg
from quimb_gbp._messages.kernels.tables.kernel import TableKernel

STRICT = {"tol_rolling_diff": 0.0}
# on the heavy-hex lattice, qubit m + k joins a + 4 k to b + 4 k
BRIDGES = (
    (0, 14, 18),
    (20, 33, 39),
    (37, 52, 56),
    (58, 71, 77),
    (75, 90, 94),
    (96, 109, 114),
)


def field_model(*shape):
    if len(shape) == 2:
        return ising(*shape, 0.3, h=0.1)
    return qtn.TN3D_classical_ising_partition_function(*shape, 0.15, h=0.1)


def gbp(tn, regions, tol=1e-8):
    solver = qg.NormGBP if tn.outer_inds() else qg.GBP
    run = solver(tn, regions).run(tol=tol)
    assert run.converged
    return run.log_z


def loop_clusters(tn, size, tol):
    bp = (qbp.D2BP if tn.outer_inds() else qbp.D1BP)(tn)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bp.run(tol=tol, **STRICT)
    return stripped_log(
        bp.contract_gloop_expand(
            gloops=size, strip_exponent=True, optimize="greedy"
        )
    )


def versus(work, ours, peer, theirs):
    row(work, f"{ours:.2f} s", peer, f"{theirs:.2f} s", f"{theirs / ours:.3g}")


def bp():
    def quimbs(tn):
        return qbp.contract_hv1bp(tn, tol=1e-8, strip_exponent=True, **STRICT)

    quimbs(field_model(6, 6)), gbp(field_model(6, 6), "r1")
    tn = field_model(64, 64)
    theirs = best_time(quimbs, tn, repeats=5)
    for regions in ("r1", "bp"):
        ours = best_time(gbp, tn, regions, repeats=5)
        versus(f"`{regions}`, Ising 64x64", ours, "`contract_hv1bp`", theirs)


def r2():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from quimb.experimental.belief_propagation.hd1gbp import HD1GBP

    def peer(tn):
        run = HD1GBP(tn, regions=list(tn.gen_gloops(4)), damping=0.5)
        run.run(tol=1e-6, **STRICT)
        return stripped_log(run.contract(strip_exponent=True))

    peer(field_model(4, 4)), gbp(field_model(4, 4), "r2")
    expected, theirs = timed(peer, tn := field_model(16, 16))
    assert abs(gbp(tn, "r2", 1e-6) - expected) < 1e-4
    ours = best_time(gbp, tn, "r2", 1e-6)
    versus("`r2`, Ising 16x16, to 1e-6", ours, "`HD1GBP`", theirs)


def peps():
    for size in (3, 4):
        small = qg.models.random_peps(4, 4, size, 0.5, seed=1)
        gbp(small, "r1"), loop_clusters(small, 4, 1e-8)
        psi = qg.models.random_peps(10, 10, size, 0.5)
        ours = best_time(gbp, psi, "r1", repeats=2)
        theirs = best_time(loop_clusters, psi, 4, 1e-8, repeats=2)
        versus(
            f"`r1`, signed PEPS 10x10, χ = {size}",
            ours,
            "`D2BP`, loop clusters of 4",
            theirs,
        )
        ours = best_time(lambda p: p.norm_gbp("bp", gloops=4), psi, repeats=2)
        versus("`bp` with `gloops=4`, the same", ours, "the same", theirs)


def exact():
    grid = qtn.TN2D_rand(5, 5, 2, dist="uniform")
    grid.contract_gbp("exact"), grid.contract(optimize="auto")
    for name, tn in (
        ("Ising 20x20", field_model(20, 20)),
        ("3-regular, 130 tensors", qtn.TN_rand_reg(130, 3, 2, seed=0)),
        ("PEPS norm 6x6, χ = 3", qtn.PEPS.rand(6, 6, 3, seed=0).make_norm()),
    ):
        value, ours = timed(tn.contract_gbp, "exact")
        expected, theirs = timed(tn.contract, all, optimize="auto")
        assert abs(value / expected - 1) < 1e-8
        versus(f"`exact`, {name}", ours, '`contract(optimize="auto")`', theirs)


def auto():
    for name, tn in (
        ("Ising 64x64", field_model(64, 64)),
        (
            "3-regular, 20,000",
            qtn.TN_rand_reg(20_000, 3, 2, seed=0, dist="uniform"),
        ),
    ):
        tn.contract_gbp(strip_exponent=True, info=(info := {}))
        # in turns, since the difference is less than the machine's drift
        both = "auto", info["regions"]
        turns = [[timed(gbp, tn, r)[1] for r in both] for _ in range(8)]
        ours, named = map(min, zip(*turns))
        versus(f"`auto`, {name}", ours, f"naming `{info['regions']}`", named)


def gradient():
    import torch

    psi = qtn.PEPS.rand(6, 6, 3, seed=0, dist="uniform")
    terms = qtn.LocalHam2D(6, 6, qu.ham_heis(2).real).terms

    def energy(size, gradients):
        live = psi.copy()
        live.apply_to_arrays(
            lambda x: torch.tensor(x, requires_grad=gradients)
        )
        value = live.compute_local_expectation_gbp(terms, "bp", gloops=size)
        return value.backward() if gradients else value

    for size in (0, 6):
        both, value = (best_time(energy, size, s) for s in (True, False))
        work = f"Energy and gradient, 6x6, χ = 3, `gloops={size}`"
        versus(work, both, "the energy alone", value)


def marginals():
    run = qg.GBP(field_model(64, 64), "r1")
    seconds = timed(run.run)[1]
    sweep = seconds / len(run.mdiffs)
    versus(
        "`marginals()`, Ising 64x64",
        best_time(run.marginals),
        "ten sweeps",
        10 * sweep,
    )


def correlations():
    for tn in field_model(64, 64), field_model(16, 16, 16):
        run = qg.GBP(tn, "r1").run()
        cold = timed(gbp, tn, "r1")[1]
        middle = list(tn.ind_map)[tn.num_indices // 2 + 32]
        ours = timed(run.correlations, [1, -1], middle)[1]
        versus(
            f"`correlations`, Ising of {tn.num_tensors} sites",
            ours,
            "a cold `r1` solve",
            cold,
        )


def phases():
    state = qtn.PEPS3D.rand(4, 4, 4, 2, seed=0, dist="uniform")
    terms = {edge: qu.ham_heis(2).real for edge in qtn.edges_3d_cubic(4, 4, 4)}
    for name, call in (
        ("Ising 8x8x8", field_model(8, 8, 8).contract_gbp),
        (
            "the energy of a 4x4x4 state",
            partial(state.compute_local_expectation_gbp, terms),
        ),
    ):
        call(info=(info := {}))
        named = partial(call, info["regions"], gloops=info["gloops"])
        versus(
            f"`auto`, {name}",
            best_time(call),
            f"naming `{info['regions']}`",
            best_time(named),
        )


def backends():
    import jax
    import torch

    jax.config.update("jax_enable_x64", True)
    gbp(field_model(6, 6), "r1")
    plain = timed(gbp, field_model(128, 128), "r1")[1]
    for name, convert, warm_up in (
        ("torch", torch.tensor, 6),
        ("jax, compiled", jax.numpy.array, 128),
    ):
        for L in (warm_up, 128):
            tn = field_model(L, L)
            tn.apply_to_arrays(convert)
            ours = timed(gbp, tn, "r1")[1]
        versus(f"`r1`, Ising 128x128, {name}", ours, "our NumPy path", plain)


def measure(shape, regions):
    """The seconds, and the memory that the call added."""
    numba.set_num_threads(1)
    gbp(field_model(*[4] * len(shape)), regions)
    tn = field_model(*shape)
    before = memory("VmRSS")
    seconds = timed(gbp, tn, regions)[1]
    return seconds, memory() - before


def threads():
    def sweeps(count):
        def counted(*args):
            result, took = timed(sweep, *args)
            seconds.append(took)
            return result

        numba.set_num_threads(count)
        seconds, sweep = [], TableKernel.sweep
        with mock.patch.object(TableKernel, "sweep", counted):
            return gbp(tn, "r1"), sum(seconds)

    gbp(field_model(6, 6), "r1")
    tn = field_model(256, 256)
    (a, two), (b, one) = sweeps(2), sweeps(1)
    assert a == b
    versus(
        "`r1`, Ising 256x256, the sweeps on 2 threads", two, "1 thread", one
    )


def first_call():
    """Each script in a new process: with our cache empty, and then full."""
    cube = (
        "import quimb.tensor as qtn, quimb_gbp;"
        "qtn.TN3D_classical_ising_partition_function(8, 8, 8, 0.15)"
        ".contract_gbp()"
    )
    root = Path(__file__).parents[1]
    for name, script in (
        ("`examples/quickstart.py`", [root / "examples" / "quickstart.py"]),
        ("The README's cube", ["-c", cube]),
    ):
        with tempfile.TemporaryDirectory() as cache:

            def seconds(mode, script=script, cache=cache):
                settings = {
                    "NUMBA_CACHE_DIR": cache,
                    "QUIMB_GBP_COMPILE": mode,
                }
                command, env = [sys.executable, *script], os.environ | settings
                return timed(subprocess.check_output, command, env=env)[1]

            seconds("never")  # fills quimb's cache
            cold, _, warm = map(seconds, ("auto", "always", "auto"))
        versus(f"{name}, nothing compiled", cold, "compiled", warm)


def large_bonds():
    rows = [
        (0, 14),
        (18, 33),
        (37, 52),
        (56, 71),
        (75, 90),
        (94, 109),
        (113, 127),
    ]
    edges = [(k, k + 1) for a, b in rows for k in range(a, b - 1)]
    for a, m, b in BRIDGES:
        edges += [(m + k, end + 4 * k) for k in range(4) for end in (a, b)]
    for name, psi in (
        (
            "127-qubit heavy-hex, D = 32",
            qtn.TN_from_edges_rand(
                edges, 32, phys_dim=2, seed=0, dtype=complex
            ),
        ),
        (
            "complex PEPS 8x8, D = 12",
            qtn.PEPS.rand(8, 8, 12, seed=0, dtype=complex),
        ),
    ):

        def quimbs(psi=psi):
            return qbp.contract_d2bp(
                psi, tol=1e-8, strip_exponent=True, **STRICT
            )

        assert abs(gbp(psi, "bp") - stripped_log(quimbs())) < 1e-5
        ours, theirs = best_time(gbp, psi, "bp"), best_time(quimbs)
        versus(f"`bp`, {name}", ours, "`contract_d2bp`", theirs)


def million():
    gbp(field_model(6, 6), "r1")
    small = best_time(gbp, field_model(64, 64), "r1") * 1e6 / 64**2
    seconds, added = in_fresh_process(measure, (1000, 1000), "r1")
    work = f"`r1`, Ising 1000x1000, in {added:.1f} GB beyond the network's"
    versus(work, seconds, "64x64, for as many tensors", small)


if __name__ == "__main__":
    numba.set_num_threads(1)
    header("Work", "Ours", "Peer", "Peer's time", "Peer's / ours")
    run_parts(
        bp, r2, peps, exact, auto, gradient, marginals, correlations, phases,
        backends, threads, first_call, large_bonds, million,
    )  # fmt: skip
