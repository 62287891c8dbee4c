"""Average a spin glass's free energy over disorder, on any executor."""

import statistics

import quimb_gbp as qg

SHAPE = (10, 10)


def solve(seed, beta, regions):
    return qg.GBP(qg.models.spin_glass(SHAPE, beta, seed=seed), regions).run()


def disorder_average(map_, samples=16, beta=0.7):
    """ln Z a site, with `map_` as the built-in ``map`` or an executor's."""
    # every sample has the same shape, so the regions are planned once
    regions = qg.RegionGraph(qg.models.spin_glass(SHAPE, beta), "r1")
    runs = list(
        map_(solve, range(samples), [beta] * samples, [regions] * samples)
    )
    if not all(run.converged for run in runs):
        raise RuntimeError("A sample did not converge.")
    return statistics.fmean(run.log_z for run in runs) / (SHAPE[0] * SHAPE[1])


if __name__ == "__main__":
    from dask.distributed import Client

    with Client(n_workers=2, dashboard_address=None) as client:
        print("on Dask:", disorder_average(client.get_executor().map))
    print("serial: ", disorder_average(map))
