"""Small networks whose initial weights come from a seed, not from global state."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

from mmimo_torch.base.random import cpu_generator


def mlp(sizes: Sequence[int], seed: int, *purpose: object) -> nn.Sequential:
    """An MLP whose output starts at 0."""
    generator = cpu_generator(seed, "weights", *purpose)
    layers: list[nn.Module] = []
    for depth, (inputs, outputs) in enumerate(pairwise(sizes), start=2):
        linear = nn.Linear(inputs, outputs, device="meta").to_empty(device="cpu")
        nn.init.normal_(linear.weight, std=0 if depth == len(sizes) else inputs**-0.5, generator=generator)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.SiLU()]
    return nn.Sequential(*layers[:-1]).to(torch.get_default_device())
