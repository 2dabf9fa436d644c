"""Meta tensors have no values, so any trip to the host fails on them."""

import numpy as np
import pytest
import torch
from solvers.problems import patch, solver_of
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import xspde
from xspde.fitting.weights import pretrained
from xspde.solvers.activity import Activity, Energies
from xspde.solvers.device import prototype
from xspde.solvers.neural import Stepper, Trust

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


class OneDevice(TorchDispatchMode):
    """Fails, as a GPU would, on an operation that mixes devices."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        devices = {leaf.device.type for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf) and leaf.ndim}
        assert len(devices) < 2 or function is torch.ops.aten.copy_.default, function
        return function(*args, **kwargs or {})


def test_the_exact_and_neural_steps_and_the_members_stay_on_the_device():
    solver, like, (geometry, window, points) = solver_of(), prototype("meta"), patch((2, 6, 6), 20)
    network = pretrained().to(like)
    with OneDevice(), torch.no_grad():
        system = solver.system(geometry, window, points, 0.0, like)
        weights = system.solve(system.values, 0, limit=1)
        states = system.states(weights)
        stepper = Stepper(system, states, solver.prior, solver.error).trusting(Trust(swirl=1.0))
        first = stepper.start(system, weights, states)
        output, theta, _ = stepper.step(network, stepper.inputs(first), None)
        steered = system.steered(stepper.parameters(network, first, output, theta))
        noise = [term.noise(0, [(0,), (1,)]) for term in steered.terms]
        members = steered.on_window(steered.departures(noise, system.values.expand(-1, 2), 0, limit=1), window)
        spde = steered.main.spde
        energies = Energies.of(steered.main, states[0], noise[0], noise[0])
        activity = Activity((1.0, 1.0)).variance(energies, lambda values: steered.main.refined(values, window))
        results = members, spde.logdet(), spde.precision(noise[0]), activity
    assert members.shape == (2, *window.shape)
    assert {result.device.type for result in results} == {"meta"}


def test_an_unknown_device_is_refused():
    with pytest.raises(ValueError, match="device='cpu'"):
        prototype("abacus")


@needs_cuda
def test_cuda_gives_the_cpus_map_and_members():
    solver = solver_of(weights=pretrained().state_dict(), trust=Trust(swirl=1.0), error=0.05)
    cpu, cuda = (solver.condition(*patch((8, 16, 16), 250), 0.0, device) for device in ("cpu", "cuda"))
    np.testing.assert_allclose(cuda.mean(), cpu.mean(), atol=0.02)
    np.testing.assert_allclose(cuda.members(range(2)), cpu.members(range(2)), atol=0.05)


@needs_cuda
def test_a_model_fitted_on_cuda_maps_on_the_cpu():
    truth = xspde.tutorial.drifting(16, 24)
    obs = xspde.tutorial.clouds(truth)
    mapped = truth.spde.interpolate(obs, model=truth.spde.fit(obs, device="cuda"), device="cpu")
    assert float((mapped - truth).std()) < 0.8 * float(truth.std())
