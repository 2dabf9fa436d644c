"""Training the network on the user's data: validation, early stopping, the time limit and checkpoints."""

import copy
import itertools
import math
from dataclasses import replace

import numpy as np

from xspde.fitting import assessment
from xspde.fitting.budget import Budget
from xspde.fitting.checkpoint import Checkpoint
from xspde.fitting.episode import Episode, training_shape
from xspde.fitting.folds import Data
from xspde.fitting.learner import Learner, schedule
from xspde.fitting.options import Report
from xspde.solvers.network import Network
from xspde.solvers.neural import Trust
from xspde.solvers.solver import Solver

# Episodes of a fit with no time limit, on observations and on a gap-free field.
DEFAULT_EPISODES = {False: 2, True: 10}
# Learning rates, as a share of those that trained the shipped weights. Observations teach less, and more noisily.
PACE = {False: 0.15, True: 0.4}
VALIDATE_EVERY, PATIENCE = 25, 8
# At the full rate the weights jitter by more than they gain, and training would stop before the schedule calms them.
# So from this many validations without a new best, each one lowers the rate for good by that factor.
STALLED, COOLING = 3, 0.6


def staleness(scores: list[float]) -> list[int]:
    """For each validation, how many have passed since the best so far."""
    return [number - int(np.argmin(scores[: number + 1])) for number in range(len(scores))]


def cooling(scores: list[float]) -> float:
    """The share of the full learning rate that is left after validations with these scores."""
    return COOLING ** sum(stale >= STALLED for stale in staleness(scores))


def train(
    solver: Solver,
    report: Report,
    network: Network,
    data: Data,
    episodes: list[Episode],
    further: list[Episode],
    seed: int,
    budget: Budget,
    saving: Checkpoint,
) -> tuple[Solver, Report]:
    """The solver with the trained network, kept as far as the validation `episodes` bear it out. The `further`
    folds judge only the spread."""
    budget.stage("network", 1.0)
    like = episodes[0].baseline
    supervised, network = report.supervised, network.to(like)
    learner = Learner(network, np.random.default_rng(seed))
    state = saving.read() or {}
    if "learner" in state:
        learner.restore(state["learner"])
    else:
        state |= {"swirl": assessment.choose_swirl(network, episodes), "episode": 0, "history": [], "best": None}
    # The network's τ follows slopes that a warp has flattened, and would crowd out the activity, which showers need.
    trust = Trust(forcing=0.0 if solver.warp else 1.0, swirl=state["swirl"])
    history, losses = state["history"], [math.nan]

    def validate(done: int) -> None:
        score = assessment.gain(network, episodes, trust)
        if not history or score < min(row[2] for row in history):
            state["best"] = copy.deepcopy(network.state_dict())
        history.append((learner.steps, float(np.mean(losses)), score))
        losses.clear()
        budget.note(f"error {score:.3f} of the exact solver's")
        saving.write(state | {"episode": done, "learner": learner.state()})

    # A few small steps on observations cannot overfit, and the assessment below still has its say.
    validates = supervised or budget.limited
    if validates and not history:
        validate(0)
    losses.clear()
    planned = DEFAULT_EPISODES[supervised]
    # The assessment also repeats about as many runs of the network as setting up took.
    budget.reserve(1.2 * budget.spent())
    budget.stage("network", 1.0, None if budget.limited else planned)
    for number in itertools.count(state["episode"]) if budget.limited else range(state["episode"], planned):
        scores = [row[2] for row in history]
        if not budget.tick() or max(staleness(scores), default=0) >= PATIENCE:
            break
        task = data.draw(training_shape(solver), solver.unit, np.random.default_rng([seed, number]))
        if task is not None:
            progress = budget.used() if budget.limited else (number + 0.5) / planned
            learner.pace(PACE[supervised] * min(schedule(progress), cooling(scores)))
            losses.append(learner.learn(Episode(solver, task, like), trust, spread=supervised and number % 2 == 0) ** 2)
        state["episode"] = number + 1
        if validates and losses and state["episode"] % VALIDATE_EVERY == 0:
            validate(state["episode"])
    if validates and losses:
        validate(state["episode"])
    if state["best"] is not None:
        network.load_state_dict(state["best"])

    verdict = assessment.assess(network, episodes, further, trust, solver.spread)
    if not validates:
        history.append((learner.steps, float(np.mean(losses or [math.nan])), verdict.gain))
    weights = {name: value.detach().cpu() for name, value in network.state_dict().items()}
    return (
        replace(solver, weights=weights, trust=verdict.trust, spread=verdict.spread, activity=verdict.activity),
        replace(
            report,
            held_out_error=report.held_out_error * verdict.gain,
            gain=verdict.gain,
            steps=learner.steps,
            history=tuple(history),
        ),
    )
