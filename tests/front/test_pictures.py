import matplotlib.pyplot as plt
import pytest
import quimb.tensor as qtn
from helpers import hyper_ising, ising

import quimb_gbp as qg

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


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
