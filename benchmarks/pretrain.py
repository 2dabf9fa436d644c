"""Train the weights that ship with the package, on made-up scenes of many kinds.

python benchmarks/pretrain.py

One learner starts from nothing. Two more then go on from its weights, each on new scenes and on its own core, and
average their weights after every round. A run that was stopped resumes from its checkpoints.
"""

import argparse
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from curriculum import Curriculum
from distributed import Client

from xspde.fitting.checkpoint import Checkpoint
from xspde.fitting.learner import Learner, schedule
from xspde.fitting.weights import SHIPPED, untrained
from xspde.solvers.device import computing

SCENES, EPISODES, REHEARSALS = 54, 900, 3
# The first episodes are learned eagerly and rehearsed, which is fast but overfits. The rest are seen once, more gently.
EAGER, GENTLE_PACE = 5 / 9, 0.4
# Sea level moves with about this geostrophic flow of its own blurred map. Starting there saves hundreds of steps.
FIRST_STREAM = (-0.3, 0.7, 0.4)
# The learners that go on, their rounds, and each one's episodes in a round.
PUPILS, ROUNDS, ROUND = 2, 28, 30


class Pupil:
    """A learner with scenes and a checkpoint of its own."""

    def __init__(self, seed: int, folder: Path) -> None:
        torch.set_num_threads(1)
        with computing():
            self.curriculum, self.done = Curriculum(SCENES, seed), 0
        self.learner = Learner(untrained(seed), np.random.default_rng(seed))
        self.learner.network.stream.data = torch.tensor(FIRST_STREAM)
        self._saving = Checkpoint(folder / f"{seed}.checkpoint", f"pretraining {seed}")
        if saved := self._saving.read():
            self.curriculum.settled, self.done = saved["settled"], saved["done"]
            self.learner.restore(saved["learner"])

    def weights(self) -> dict:
        return self.learner.network.state_dict()

    def _teach(self, pace: float, eager: bool = False) -> None:
        self.learner.pace(pace)
        with computing():
            self.curriculum.teach(self.learner, self.done, eager)
            for _ in range(REHEARSALS * eager):
                self.learner.rehearse()
        self.done += 1

    def _save(self) -> None:
        self._saving.write({"settled": self.curriculum.settled, "done": self.done, "learner": self.learner.state()})

    def begin(self, episodes: int) -> dict:
        """Learn from nothing."""
        turn = round(EAGER * episodes)
        for number in range(self.done, episodes):
            if number < turn:
                self._teach(schedule(number / turn), eager=True)
            else:
                self._teach(GENTLE_PACE * schedule((number - turn) / (episodes - turn)))
            if self.done % ROUND == 0 or self.done == episodes:
                self._save()
        return self.weights()

    def go_on(self, weights: dict, number: int, rounds: int) -> dict:
        """Learn round `number` of `rounds` from these weights, unless the checkpoint already holds it."""
        if self.done == number * ROUND:
            self.learner.network.load_state_dict(weights)
            for _ in range(ROUND):
                self._teach(GENTLE_PACE * schedule(self.done / (rounds * ROUND)))
            self._save()
        return self.weights()


def pretrain(episodes: int, rounds: int, seed: int, start: Path | None, checkpoints: Path, output: Path) -> None:
    weights = safetensors.torch.load_file(start) if start else Pupil(seed, checkpoints).begin(episodes)
    with Client(n_workers=PUPILS, threads_per_worker=1, memory_limit=0, dashboard_address=None) as client:
        hired = [
            client.submit(Pupil, seed + 1 + worker, checkpoints, actor=True, workers=[worker])
            for worker in range(PUPILS)
        ]
        pupils = [future.result() for future in hired]
        for number in range(rounds):
            running = [pupil.go_on(weights, number, rounds) for pupil in pupils]
            learned = [future.result() for future in running]
            weights = {name: torch.stack([each[name] for each in learned]).mean(0) for name in weights}
    safetensors.torch.save_file(weights, output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--episodes", type=int, default=EPISODES, help="of the first learner")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="of those that go on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="weights to go on from, in place of the first learner's")
    parser.add_argument("--checkpoints", type=Path, default=Path("output/pretraining"))
    parser.add_argument("--output", type=Path, default=SHIPPED)
    pretrain(**vars(parser.parse_args()))
