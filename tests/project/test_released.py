"""Programs written against versions 0.1.0 and 0.2.0 keep working."""

import ast
import inspect
import json
from functools import reduce
from pathlib import Path

import catalogue
import numpy as np
import pytest
from helpers import grid

import quimb_gbp as qg

pytestmark = pytest.mark.quick

# Each name, and its parameters with their defaults; None if it takes none.
RELEASED = {
    "GBP": (
        "tn regions='auto' * output_inds=None gauge='auto' "
        "method='auto' init='auto' damping=None diis=None seed=0 "
        "update='auto' max_memory=12000000000.0"
    ),
    "GBP.run": ("max_iterations=10000 tol=None info=None progbar=False"),
    "GBP.status": None,
    "GBP.converged": None,
    "GBP.mdiffs": None,
    "GBP.messages": None,
    "GBP.log_z": None,
    "GBP.contract": ("strip_exponent=False"),
    "GBP.marginal": ("inds"),
    "GBP.environment": ("tags which=None"),
    "GBP.plot": ("ax=None"),
    "Blocks": ("shape"),
    "Cages": ("sizes=None kind='r2'"),
    "ConvergenceWarning": None,
    "Joined": ("regions size=2"),
    "Loops": ("max_length kind='r2'"),
    "NormGBP": ("psi regions='auto' **"),
    "NormGBP.partial_trace": ("where"),
    "NormGBP.local_expectation": ("G where"),
    "NormGBP.compute_local_expectation": ("terms return_all=False"),
    "RegionGraph": (
        "tn regions='auto' * output_inds=None max_memory=12000000000.0"
    ),
    "RegionGraph.parents": None,
    "RegionGraph.children": None,
    "RegionGraph.counting_numbers": None,
    "RegionGraph.cost": None,
    "RegionGraph.draw": (""),
    "UnitCell": ("tn links"),
    "UnitCell.supercell": ("shape"),
    "UnitCell.tile": ("shape cyclic=True"),
    "Windows": ("shape"),
    "compare": (
        "tn * terms=None methods=('gbp', 'bp', 'loops', 'boundary') "
        "regions=None loop_sizes=None max_bonds=None reference=None "
        "output_inds=None tol=None max_flops=30000000000.0 "
        "max_seconds=20.0"
    ),
    "compute_local_expectation_gbp": (
        "psi terms regions='auto' * return_all=False **"
    ),
    "contract_gbp": (
        "tn regions='auto' * output_inds=None gauge='auto' "
        "method='auto' init='auto' damping=None diis=None seed=0 "
        "tol=None max_iterations=10000 strip_exponent=False info=None "
        "progbar=False update='auto' max_memory=12000000000.0"
    ),
    "norm_gbp": (
        "psi regions='auto' * output_inds=None strip_exponent=False **"
    ),
    "partial_trace_gbp": ("psi where regions='auto' **"),
    "models.aklt": ("a=1.7320508075688772 shape=None"),
    "models.ice": ("lattice='diamond' shape=None"),
    "models.ice_reference": ("lattice='diamond'"),
    "models.ising": ("beta h=0.0 shape=None"),
    "models.random_peps": (
        "Lx Ly bond_dim alpha * phys_dim=2 dtype='float64' seed=0"
    ),
    "models.spin_glass": ("shape beta cyclic=False seed=0"),
    "models.spin_operators": (""),
    "models.thermodynamics": ("gbp model beta"),
    "models.villain": ("beta shape=None"),
    "models.villain_exact": ("beta"),
}


SECOND = json.loads(
    Path(__file__).with_name("released_0_2_0.json").read_text()
)
RECORDED = json.loads(catalogue.RECORD.read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_named_regions_and_clusters_give_the_released_values(name):
    status, arrays = catalogue.result(name)
    assert status == RECORDED[name][0]
    for found, expected in zip(arrays, RECORDED[name][1], strict=True):
        assert np.allclose(
            found, expected, 0, 1e-8 * np.abs(expected).max() + 1e-12
        )


@pytest.mark.parametrize(
    "name, signature", [*RELEASED.items(), *SECOND.items()]
)
def test_released_names_and_signatures_stand(name, signature):
    found = reduce(getattr, name.split("."), qg)
    if signature is None:
        return
    now = dict(inspect.signature(found).parameters)
    now.pop("self", None)
    positional = [
        k for k, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    keyword_only, old = False, set()
    for place, word in enumerate(signature.replace(", ", ",").split()):
        if word == "**":
            assert any(p.kind is p.VAR_KEYWORD for p in now.values())
        elif word == "*":
            keyword_only = True
        else:
            key, _, default = word.partition("=")
            old.add(key)
            assert keyword_only or positional[place] == key
            assert not default or now[key].default == ast.literal_eval(default)
    for key in now.keys() - old:
        optional = now[key].default is not now[key].empty
        assert optional or now[key].kind is now[key].VAR_KEYWORD


def test_released_attributes_and_keys_stand():
    tn, info = grid(3, 3), {}
    assert qg.GBP(tn, "r1").run(info=info).region_graph.name == "r1"
    assert info.keys() >= {
        "converged", "status", "iterations", "max_mdiff", "regions", "gauge",
        "method",
    }  # fmt: skip
    assert {"gloops", "attempts"} <= info.keys()
    step = vars(qg.estimate(tn).history[0])
    assert step.keys() >= {"method", "value", "error", "seconds", "phase"}
    cell = qg.models.ising(0.3)
    assert (cell.ndim, len(cell.links), cell.tn.num_tensors) == (2, 2, 1)
    for name in RELEASED:
        assert not name.endswith("_gbp") or hasattr(tn, name)
