"""The rows of `mmimo check` that need Lightning or Sionna."""

import importlib.util
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from mmimo_torch.efficiency.exact import ExactSE
from mmimo_torch.link.receivers.learned import LearnedReceiver
from mmimo_torch.network.network import Network
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.simulation.coding import LDPC
from mmimo_torch.simulation.uplink import LinkSimulator
from mmimo_torch.training.link import LinkTraining
from mmimo_torch.training.policy import PolicyTraining
from mmimo_torch.training.power import PowerOptimization


class NotHere(Exception):
    """A row that cannot run on this machine, and why."""


def _require_usual_device(net: Network, library: str) -> None:
    if net.device.type not in ("cpu", "cuda"):
        raise NotHere(f"{library} does not know this device")


def _resumed(build: Callable[[], Any], net: Network, steps: int) -> Any:
    """A module that takes up another's checkpoint after one step of a Trainer, and goes on to the end."""
    _require_usual_device(net, "Lightning")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    settings: Any = quiet | {"accelerator": net.device.type, "devices": 1, "max_epochs": -1, "limit_val_batches": 0}
    with tempfile.TemporaryDirectory() as folder:
        first, path = lightning.Trainer(max_steps=1, **settings), Path(folder, "checkpoint.ckpt")
        first.fit(build())
        first.save_checkpoint(path)
        lightning.Trainer(max_steps=steps, **settings).fit(module := build(), ckpt_path=path)
    return module.to(net.device)


def search_in_a_trainer(net: Network, _: Tensor) -> Tensor:
    return _resumed(lambda: PowerOptimization(net), net, 1000).result().objective


def policy_in_a_trainer(net: Network, _: Tensor) -> Tensor:
    job = _resumed(lambda: PolicyTraining(PowerPolicy(num_rounds=2), net, num_steps=3).to(net.dtype), net, 3)
    return ExactSE()(net, *job(net)).detach()


def link_in_a_trainer(net: Network, power: Tensor) -> Tensor:
    def build() -> LinkTraining:
        return LinkTraining(LinkSimulator(LearnedReceiver(num_rounds=1)), net, num_steps=3).to(net.dtype)

    return _resumed(build, net, 3).link(net, power, power, seed=0).cross_entropy().detach()


def decoded_bits(net: Network, power: Tensor) -> Tensor:
    """The information bits of the 5G code, behind a link that has bit errors."""
    _require_usual_device(net, "Sionna")
    if importlib.util.find_spec("sionna") is None:
        raise NotHere("the sionna extra is not installed")
    code = LDPC(4 * (net.coherence_symbols - net.num_pilots), 0.3, 4, net.gains)
    information = torch.arange(power.numel() * code.num_information_bits, device=net.device) % 7 % 2
    bits = code.encode(information.reshape(1, *power.shape, -1).to(net.dtype))
    return code.decode(LinkSimulator()(net, power.detach(), power.detach(), seed=0, bits=bits).llr)
