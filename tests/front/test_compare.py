"""The comparison table."""

import contextlib
import json
import math
import time
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import exact_log, hyper_ising, ising, log_z
from quimb.tensor.belief_propagation import D1BP

import quimb_gbp as qg
from quimb_gbp._base.clock import OutOfTime, interruptible, time_limit
from quimb_gbp._estimate.scheduler import Scheduler
from quimb_gbp._front.compare import peers


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def by_name(table):
    return {row.method: row for row in table.rows}


def test_every_method_is_measured_against_exact_contraction():
    tn = ising(4, 4, 0.3, h=0.1)
    tn.exponent = 1.5
    table = qg.compare(tn)
    rows, truth = by_name(table), exact_log(tn)
    assert table.reference == "exact contraction"
    for row in table.rows:
        assert row.converged and row.seconds > 0
        assert row.error == pytest.approx(abs(row.log_z - truth), abs=1e-10)
    assert rows["GBP r1"].log_z == pytest.approx(log_z(tn, "r1"), abs=1e-10)
    assert rows["quimb BP"].log_z == pytest.approx(
        rows["GBP bp"].log_z, abs=1e-9
    )
    assert rows["loop clusters 4"].error == pytest.approx(7.8e-3, rel=0.02)
    assert rows["loop series 6"].error == pytest.approx(4.0e-3, rel=0.02)
    assert rows["bp + clusters of 6"].log_z == pytest.approx(
        rows["loop clusters 6"].log_z, abs=1e-7
    )
    assert rows["GBP auto"].note == "planar"
    assert rows["annealing, step 3"].error < 0.03
    assert rows["boundary, χ=16"].error < 1e-9 < rows["boundary, χ=2"].error
    assert len(json.loads(json.dumps(table.records()))) == len(table.rows)
    lines = str(table).splitlines()
    assert len({line.index("yes") for line in lines[1:-1]}) == 1
    _, ax = table.plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) > 8
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_without_exact_contraction_the_reference_is_an_estimate():
    tn = ising(5, 5, 0.3, cyclic=True)
    options = {"regions": ["bp", "exact"], "max_flops": 1, "max_seconds": 60}
    with mock.patch.object(
        Scheduler, "is_done", lambda c, _: c.best.error < 0.01
    ):
        table = qg.compare(tn, methods="gbp", **options)
    assert table.reference.startswith("estimate") and "±" in str(table)
    assert abs(table.reference_log_z - exact_log(tn)) < table.reference_error
    assert [row.resolved for row in table.rows] == [True, False]
    assert ["~" in line for line in str(table).splitlines()[1:3]] == [0, 1]
    table = qg.compare(tn, methods="bp", reference=3.0)
    assert table.rows[0].error == pytest.approx(table.rows[0].log_z - 3)


def test_quimbs_bp_is_pushed_as_ours_is():
    tn = ising(10, 10, 0.65)
    table = qg.compare(tn, methods=["gbp", "bp"], regions=["bp"])
    assert [row.error for row in table.rows] == pytest.approx(
        3 * [0.81], abs=0.01
    )


def test_quimbs_bp_is_damped_and_not_taken_for_converged_when_it_oscillates():
    tn = hyper_ising(4, 4, 1.0, h=0.1, j=-1.0, cyclic=True)
    row = qg.compare(tn, methods="bp", output_inds=()).rows[1]
    assert row.converged and "damped" in row.note


def test_a_push_that_leads_nowhere_does_not_spoil_quimbs_rows(monkeypatch):
    monkeypatch.setattr(peers, "_TURNS", ["", "damped"])
    tn = qg.models.spin_glass((3, 3, 3), 2.0, cyclic=True)
    table = qg.compare(tn, methods="loops", loop_sizes=[3], reference=0.0)
    symmetric = D1BP(tn)
    symmetric.run()
    expected = np.log(abs(symmetric.contract_gloop_expand(gloops=3)))
    assert table.rows[0].log_z == pytest.approx(expected, abs=1e-8)
    assert table.rows[0].converged and "without" in table.rows[0].note


def test_boundary_contraction_takes_a_periodic_cube():
    tn = qtn.TN3D_classical_ising_partition_function(
        3, 3, 3, 0.05, cyclic=True
    )
    table = qg.compare(tn, methods="boundary", max_bonds=[2])
    assert table.rows[0].error < 0.02


def test_what_would_pass_a_limit_is_skipped_and_says_so():
    psi = qg.models.random_peps(4, 4, 4, 0.3)
    table = qg.compare(psi, methods="boundary", max_memory=2e7, reference=0.0)
    assert table.rows[0].converged and "max_memory" in table.rows[-1].note
    table = qg.compare(psi, max_time=0)
    assert {row.note for row in table.rows} == {"would pass max_time"}


@pytest.mark.parametrize("swallowed", [0, 1])
def test_a_peer_is_stopped_at_the_deadline(swallowed):
    @interruptible
    def peer():
        for _ in range(swallowed):
            with contextlib.suppress(BaseException):
                time.sleep(0.3)
        for _ in range(10_000):
            with contextlib.suppress(Exception):
                time.sleep(0.001)

    with pytest.raises(OutOfTime), time_limit(0.05):
        peer()
    with time_limit(0.3):
        assert interruptible(abs)(-1) == 1
    time.sleep(0.6)  # neither watcher may fire now


def test_a_unit_cell_is_measured_against_its_estimate():
    cell = qg.models.villain(0.4)
    with mock.patch.object(
        Scheduler, "is_done", lambda c, _: c.best.error < 1e-4
    ):
        table = qg.compare(cell, regions=["bp", "r1"], max_seconds=60)
    truth = 2 * qg.models.villain_exact(0.4).log_z
    assert abs(table.reference_log_z - truth) < table.reference_error
    assert all(row.converged == (row.family == "gbp") for row in table.rows)


def test_a_failure_gets_a_row_and_stays_plain_text():
    table = qg.compare(
        ising(3, 3, 0.3), methods="gbp", regions=[[["<b>$x^</b>"]], "r1"]
    )
    assert "<b>$x^</b>" in table.rows[0].note and not table.rows[0].converged
    assert table.rows[1].converged
    assert "<b>" not in table._repr_html_()


@pytest.mark.parametrize(
    "tn, name",
    [
        (qg.models.spin_glass((3, 3, 2), 0.3), "boundary, χ=16"),
        (
            qtn.TN_rand_reg(12, 3, 2, seed=0, dist="uniform"),
            "compressed, χ=16",
        ),
        (hyper_ising(4, 4, 0.3), "compressed, χ=16"),
    ],
)
def test_other_geometries(tn, name):
    table = qg.compare(
        tn, output_inds=(), regions=["auto"], loop_sizes=[4], max_bonds=[16]
    )
    assert all(row.converged for row in table.rows)
    assert by_name(table)[name].error < 1e-6


def test_a_ket_compares_its_norm_and_its_terms():
    psi = qg.models.random_peps(3, 3, 2, 0.3)
    terms = {((1, 1), (1, 2)): qu.ham_heis(2), (0, 0): qu.pauli("Z")}
    table = qg.compare(
        psi, terms=terms, regions=["bp", "r1"], loop_sizes=[4], max_bonds=[16]
    )
    rows = by_name(table)
    assert table.reference_log_z == pytest.approx(
        2 * math.log(np.linalg.norm(psi.to_dense()))
    )
    assert rows["boundary, χ=16"].expectation_error < 1e-8
    assert rows["quimb BP"].expectation == pytest.approx(
        rows["GBP bp"].expectation, abs=1e-6
    )
    assert "expectation_error" in table._repr_html_()


def test_bad_options_and_operators_are_refused():
    for options in (
        {"max_seconds": -1},
        {"max_bonds": [0]},
        {"loop_sizes": -1},
    ):
        with pytest.raises(ValueError, match=min(options)):
            qg.compare(ising(3, 3, 0.3), **options)
    with pytest.raises(ValueError, match="operator"):
        qg.compare(qtn.MPO_rand(4, 2), terms={1: qu.pauli("Z")})
    rows = qg.compare(qtn.MPS_rand_state(4, 2), methods="loops").rows
    assert {row.note for row in rows} == {"the network has no loops"}
