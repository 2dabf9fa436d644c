"""Training the paper's own set-up, on the MSE and the NLL of the true field."""

import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xspde.fitting.budget import Budget
from xspde.fitting.checkpoint import Checkpoint
from xspde.fitting.episode import Task, training_shape
from xspde.fitting.folds import Data
from xspde.fitting.learner import schedule
from xspde.fitting.options import Report
from xspde.solvers.paper import STEPS, PaperNetwork, energy, gridded
from xspde.solvers.solver import Solver

DEFAULT_STEPS, RATE, NLL_WEIGHT, RECORD_EVERY = 100, 6e-4, 1e-3, 100
# A window has this many cells each way. Smaller ones are mostly edge, and larger ones leave a CPU too few steps.
SIDE = 34


def _losses(network: PaperNetwork, solver: Solver, task: Task, level: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """Values count from the whole field's `level`, since a part of a large map is as far from that map's mean."""
    system = solver.system(task.geometry, task.window, task.points, level, like)
    term, evidence = system.main, system.evidence
    cell = np.rint(evidence.position[:, 1:]).astype(int) - evidence.box.start[1:]
    given = term.lattice.tensor(evidence.value + evidence.level[tuple(cell.T)])[:, None]
    values = term.lattice.tensor((task.targets.value - level) / solver.scale)[:, None]
    images = (
        *gridded(term, system.readers[0], given),
        *gridded(term, term.reader(task.targets.position), values),
    )
    observed, seen, truth, known = (image[-STEPS:] for image in images)
    state = network(term, observed, seen)
    squared = (known * (state[:, 0] - truth) ** 2).sum() / known.sum()
    # The lattice overhangs the truth, and there the network's own field stands in.
    quadratic, prior = energy(term, torch.where(known > 0, truth, state[:, 0].detach()), state)
    return squared, (quadratic - prior.logdet()) / truth.numel()


def train_paper(
    solver: Solver, report: Report, data: Data, seed: int, like: Tensor, budget: Budget, saving: Checkpoint
) -> tuple[Solver, Report]:
    """The main component alone is the prior, with white forcing."""
    prior = replace(solver.prior, components=(replace(solver.prior.main, colour=0.0),))
    solver, network = replace(solver, prior=prior, paper=True, spread=1.0), PaperNetwork(solver.pooled_noise)
    network.start(seed)
    level = float(np.mean([np.nanmean(np.asarray(sample.truth)) for sample, _ in data.training]))
    optimiser = torch.optim.Adam(network.to(like).parameters(), betas=(0.8, 0.95))
    state = saving.read() or {}
    if "network" in state:
        network.load_state_dict(state["network"])
        optimiser.load_state_dict(state["optimiser"])
    done, history = state.get("steps", 0), state.get("history", [])

    def record(loss: float) -> None:
        squares = (_losses(network, solver, task, level, like)[0] for task in data.validation)
        errors = [float(squared.sqrt()) / solver.error for squared in squares]
        history.append((done, loss, float(np.mean(errors or [np.nan]))))
        progress = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
        saving.write(state | progress | {"steps": done, "history": history})

    budget.stage("network", 0.97, None if budget.limited else DEFAULT_STEPS)
    last = np.nan
    for number in itertools.count(done) if budget.limited else range(done, DEFAULT_STEPS):
        if not budget.tick():
            break
        task = data.draw(training_shape(solver, STEPS, SIDE), solver.unit, np.random.default_rng([seed, number]))
        if task is None:
            continue
        optimiser.param_groups[0]["lr"] = RATE * schedule(budget.used() if budget.limited else number / DEFAULT_STEPS)
        with torch.enable_grad():
            squared, likelihood = _losses(network, solver, task, level, like)
            optimiser.zero_grad()
            (squared + NLL_WEIGHT * likelihood).backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5).isfinite():
            optimiser.step()
        done, last = number + 1, float(squared) / solver.error**2
        if done % RECORD_EVERY == 0:
            record(last)
    if not history or history[-1][0] != done:
        record(last)
    gain, weights = history[-1][2], {name: value.cpu() for name, value in network.state_dict().items()}
    report = replace(report, held_out_error=report.held_out_error * gain, gain=gain, steps=done, history=tuple(history))
    return replace(solver, weights=weights), report
