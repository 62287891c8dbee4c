"""The comparison table and the pictures."""

import json
import math
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
from helpers import exact_log, hyper_ising, ising, log_z

import quimb_gbp as qg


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
    assert rows["boundary, χ=16"].error < 1e-9
    assert len(json.loads(json.dumps(table.records()))) == len(table.rows)
    lines = str(table).splitlines()
    assert len({line.index("yes") for line in lines[1:-1]}) == 1
    _, ax = table.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("seconds", "error in ln Z")


def test_the_reference_is_named_when_it_is_not_exact():
    tn = ising(5, 5, 0.3)
    table = qg.compare(
        tn,
        methods=["gbp", "boundary"],
        regions=["r1"],
        max_bonds=[2, 8],
        max_flops=1,
    )
    assert list(by_name(table)) == ["GBP r1", "boundary, χ=2", "boundary, χ=8"]
    assert table.reference.startswith("boundary, χ=8")
    assert math.isnan(table.rows[-1].error)
    table = qg.compare(tn, methods="bp", reference=3.0)
    assert table.rows[0].error == pytest.approx(table.rows[0].log_z - 3)


def test_quimbs_false_convergence_is_switched_off():
    tn = hyper_ising(4, 4, 1.0, h=0.1, j=-1.0, cyclic=True)
    rows = by_name(qg.compare(tn, methods="bp", output_inds=()))
    assert not rows["quimb BP, vectorised"].converged


def test_a_failure_gets_a_row_and_stays_plain_text():
    table = qg.compare(
        ising(3, 3, 0.3), methods="gbp", regions=[[["<b>$x^</b>"]], "r1"]
    )
    assert "<b>$x^</b>" in table.rows[0].note and not table.rows[0].converged
    assert table.rows[1].converged
    assert "<b>" not in table._repr_html_()
    rows = qg.compare(qg.models.villain(0.5)).rows
    assert all(row.converged == (row.family == "gbp") for row in rows)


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


@pytest.mark.parametrize(
    "tn, regions, counts",
    [
        (ising(4, 4, 0.3, cyclic=True), "r1", {"c = 1", "c = -1"}),
        (hyper_ising(3, 3, 0.3), "bp", {"c = 1", "c = -3"}),
        (qtn.TN_rand_reg(10, 3, 2, seed=0), "r1", {"c = 1"}),
        (qtn.TensorNetwork([qtn.Tensor(2.0)]), "auto", {"c = 1"}),
        (qg.models.ice("diamond"), "r1", {"c = 1", "c = -2"}),
    ],
)
def test_regions_are_drawn_with_their_counting_numbers(tn, regions, counts):
    graph = qg.RegionGraph(tn, regions, output_inds=())
    fig, (network, levels) = graph.draw()
    fig.canvas.draw()
    assert len(network.patches) == len(graph.parents)
    assert counts <= {text.get_text().split("\n")[-1] for text in levels.texts}


def test_convergence_is_plotted_through_every_fall_back():
    gbp = qg.GBP(qg.models.ice("diamond"), "r2").run()
    _, ax = gbp.plot()
    assert len(ax.lines) == 2
    assert sum(len(line.get_xdata()) for line in ax.lines) == len(gbp.mdiffs)


def test_optional_libraries_are_not_imported_until_needed():
    code = (
        "import sys, quimb.tensor; before = set(sys.modules);"
        "import quimb_gbp as qg;"
        "qg.contract_gbp(qg.models.villain(0.5));"
        "new = set(sys.modules) - before;"
        "assert not {'jax', 'torch', 'matplotlib'} & new"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
