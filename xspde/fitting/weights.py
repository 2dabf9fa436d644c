"""The networks that training starts from."""

from pathlib import Path

import safetensors.torch

from xspde.solvers.network import Network, initialise

# Made by benchmarks/pretrain.py.
SHIPPED = Path(__file__).with_name("pretrained.safetensors")


def untrained(seed: int) -> Network:
    network = Network()
    initialise(network, seed)
    return network


def pretrained() -> Network:
    network = Network()
    network.load_state_dict(safetensors.torch.load_file(SHIPPED))
    return network
