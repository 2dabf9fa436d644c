"""The paper's size, and how near the implicit stencil comes to the memory's bandwidth.

python benchmarks/speed.py [--members 250]
"""

import argparse
import resource
import time
import timeit

import numpy as np
import torch
import xarray as xr

import xspde
from xspde import tutorial
from xspde.prior.compiled import GROUP
from xspde.prior.lattice import Lattice
from xspde.prior.spde import smoother
from xspde.problem import Geometry, Window

STEPS, SIDE = 42, 200


def stencil() -> None:
    """One thread solves a step of its own operator for each step, so that no factor is left in the cache."""
    threads, like = torch.get_num_threads(), torch.empty(0)
    torch.set_num_threads(1)
    source, target = torch.ones(2, 2**26)
    copied = 2 * source.nbytes / min(timeit.repeat(lambda: target.copy_(source), number=1, repeat=5))
    print(f"copying memory on one thread: {copied / 1e9:.1f} GB/s")

    cell = np.ones((SIDE, SIDE))
    lattice = Lattice(Geometry(1.0, cell, cell, cell > 0), Window((0, 0, 0), (1, SIDE, SIDE)), 1, 1.0, like)
    step = smoother(lattice, torch.tensor([4.0, 1.0, 4.0])[:, None, None].expand(STEPS, 3, SIDE, SIDE))
    inner, rim, _ = lattice.order.packing.sizes.T
    for columns in (1, GROUP):
        states = torch.ones(STEPS, lattice.size, columns)
        march = timeit.repeat(lambda x=states: [step.solve(v, i) for i, v in enumerate(x)], number=1, repeat=5)
        # The least that must move: each factor and each state read once, and each result written.
        moved = (4 * STEPS * (inner * (inner + rim)).sum() + 2 * states.nbytes) / min(march)
        cost = min(march) / (STEPS * SIDE**2 * columns)
        print(f"the stencil on {columns} fields: {cost * 1e9:.1f} ns a cell, {moved / copied:.0%} of that bandwidth")
    torch.set_num_threads(threads)


def papers_size(members: int) -> None:
    # Cells of 5 km, as in the paper.
    coarse = tutorial.jet(STEPS, SIDE // 2)
    truth = coarse.interp({dim: np.linspace(*coarse[dim].values[[0, -1]], SIDE) for dim in ("lat", "lon")})
    grid, obs = xr.zeros_like(truth), [tutorial.tracks(coarse), tutorial.swath(coarse)]
    clock = [time.perf_counter()]

    def lap(name: str) -> None:
        clock.append(time.perf_counter())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{name}: {clock[-1] - clock[-2]:.1f} s, peak {peak:.1f} GB", flush=True)

    model = xspde.fit(grid, obs)
    lap(f"fit of {STEPS} x {SIDE} x {SIDE}")
    xspde.interpolate(grid, obs, model=model)
    lap("map")
    xspde.simulate(grid, members, obs, model=model)
    lap(f"{members} members")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=250, help="0 times the stencil alone")
    members = parser.parse_args().members
    if members:
        papers_size(members)
    stencil()
