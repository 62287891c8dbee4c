"""The examples, the notebooks and the code in the manual all run."""

import pickle
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import quimb_gbp as qg

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", list(filter(code_of, PAGES)), ids=lambda p: p.name
)
def test_the_code_in_the_manual_runs(page):
    names = {}
    for block in code_of(page):
        exec(block, names)
    plt.close("all")
    assert names["qg"] is qg


def test_the_manuals_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda p: p.stem
)
def test_notebooks_run_at_reduced_size(path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    for cell in notebook.cells:
        cell.source = cell.source.replace("SMALL = False", "SMALL = True")
    NotebookClient(notebook, timeout=300).execute()


def test_the_quickstart_shows_gbp_ahead_of_bp(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    errors = {name: float(error) for name, _, error in rows}
    assert 10 * errors["GBP"] < errors["BP"]


def test_a_disorder_average_on_dask_equals_the_serial_one():
    script = ROOT / "examples" / "disorder_average.py"
    lines = subprocess.check_output(
        [sys.executable, script], text=True
    ).splitlines()
    on_dask, serial = (float(line.split()[-1]) for line in lines)
    assert on_dask == pytest.approx(serial, abs=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qg.GBP(qg.models.spin_glass((8, 8), 0.4)),
        lambda: qg.GBP(qg.models.spin_glass((8, 8), 0.4), "sites:r1"),
        lambda: qg.GBP(qg.models.ice("square"), "r2"),
        lambda: qg.NormGBP(qg.models.random_peps(3, 3, 2, 0.3), "r1"),
        lambda: qg.NormGBP(
            qg.models.random_peps(3, 3, 3, 0.0), "r1", gauge="keep"
        ),
    ],
)
def test_problems_and_results_pickle(make):
    expected = make().run()
    expected.environment(0)
    for gbp in (make(), expected):
        copy = pickle.loads(pickle.dumps(gbp)).run()
        assert copy.log_z == pytest.approx(expected.log_z, abs=1e-12)
        assert np.allclose(
            copy.environment(0).data, expected.environment(0).data
        )
