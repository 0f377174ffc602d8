"""A receiver that learns to use its own soft decisions as pilots."""

import math
import os
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mmimo_torch.base import checks
from mmimo_torch.base.mlp import mlp
from mmimo_torch.base.modes import guarded
from mmimo_torch.base.shapes import Power, Samples, Symbols
from mmimo_torch.base.storage import load_versioned, save_versioned
from mmimo_torch.base.tensors import scaled
from mmimo_torch.link.combiners.mmse import MultiCellMMSE
from mmimo_torch.link.estimation import ChannelEstimate, check_estimate, posterior_of
from mmimo_torch.link.legacy.receiver_1 import first_form
from mmimo_torch.link.modulation import axis_labels, check_bits_per_symbol
from mmimo_torch.link.receivers.equalizer import Equalizer
from mmimo_torch.link.receivers.faint import above_noise, linear_where_faint
from mmimo_torch.link.receivers.silence import ordinary
from mmimo_torch.link.receivers.soft import NOISIEST, SILENT
from mmimo_torch.link.receivers.unfolded import FEATURES, OUTPUTS, data_aided
from mmimo_torch.network.links import snr_range_db
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import has_mean, require_cells


class LearnedReceiver(nn.Module):
    """An unfolded data-aided receiver for any fading, used like an `Equalizer`.

    It starts from M-MMSE. Each round turns the symbols into soft decisions, estimates the served channels again with
    those as pilots, and blends the covariance of the residual with the model's. It equalises each symbol by what the
    others teach, measures the noise there, and falls back on M-MMSE where that was better. A user who is too faint to
    decide on gets M-MMSE's symbols and noise.

    Untrained, it does this with fixed weights. Two small MLPs in each round learn what was fixed. `mmimo
    learned-receiver` trains one, and `LearnedReceiver.load` opens it. Weights of format 1 bring their own rounds with
    them, which are for i.i.d. fading. It does not track moving users: it takes the channels as they are
    predicted for the middle of the block.

    Args:
        bits_per_symbol: 2, 4, 6 or 8.
        num_rounds: after the first M-MMSE pass.
        width: of the hidden layers.
        seed: of the initial weights.
        fallback: whether it may fall back. Training learns less about users who do, so under i.i.d. Rayleigh fading
            with ideal hardware it ends better without. The choice is stored with the weights.

    Attributes:
        snr_range: the lowest and highest SNR in dB of a drop's median user that `LinkTraining` has shown it, or None.
            Far outside it, the receiver warns.
    """

    _falls_back: Tensor
    _wary: Tensor

    def __init__(
        self, bits_per_symbol: int = 4, *, num_rounds: int = 4, width: int = 32, seed: int = 0, fallback: bool = True
    ) -> None:
        super().__init__()
        self.bits_per_symbol = check_bits_per_symbol(bits_per_symbol)
        self.width = checks.check_count("width", width, 4096)
        rounds = range(checks.check_count("num_rounds", num_rounds, 64))
        self.first = Equalizer(MultiCellMMSE())
        self.before = nn.ModuleList(mlp((FEATURES[0], width, width, OUTPUTS[0]), seed, "before", n) for n in rounds)
        self.after = nn.ModuleList(mlp((FEATURES[1], width, width, OUTPUTS[1]), seed, "after", n) for n in rounds)
        self.register_buffer("_falls_back", torch.tensor(bool(fallback)))
        self.register_buffer("_wary", torch.tensor(True))
        self.snr_range: tuple[float, float] | None = None
        self._seen: list[str] = []  # What the networks of its training had besides Rayleigh fading
        self._warned = self._in_training = False

    @guarded
    def forward(
        self, payload_signal: Samples, estimate: ChannelEstimate, payload_power: Power
    ) -> tuple[Symbols, Tensor]:
        """Takes samples [..., J, M, T]. Returns symbols [..., J, K, T] and their noise variance [..., J, K]."""
        check_estimate(estimate, payload_power, predicts=True)
        self._warn_of_unseen_channels(estimate.network)
        estimate = estimate.predicted((payload_signal.shape[-1] + 1) / 2)
        symbols, noise = self.first(payload_signal, estimate, payload_power)
        net = estimate.network
        require_cells(net, "LearnedReceiver", "DataAidedReceiver, or a receiver of your own")
        if (weight := next(self.parameters())).dtype != net.dtype or weight.device != net.device:
            raise TypeError(f"The receiver is {weight.dtype} on {weight.device}; move it to the network's with .to().")

        self._warn_of_unseen_snr(net, payload_power)
        estimate, heard = posterior_of(estimate), noise < SILENT
        levels, rounds = axis_labels(self.bits_per_symbol, symbols)[0], zip(self.before, self.after, strict=True)
        snr = estimate._links.of_served(payload_power * net.serving_gains) / net.noise_power
        wary = self._wary * above_noise(snr) ** 3  # Only a user whom interference hides can lock onto it.
        form: Any = (
            partial(data_aided, falls_back=self._falls_back, wary=wary)
            if weight.shape[-1] == FEATURES[0]
            else first_form
        )
        start = scaled(symbols, heard.unsqueeze(-1)), ordinary(noise).clamp_max(NOISIEST)
        aided = form(payload_signal, estimate, payload_power, *start, heard, levels, rounds)
        return linear_where_faint(aided, (symbols, noise), snr)

    def _warn_of_unseen_channels(self, net: Network) -> None:
        present = {"line of sight": has_mean(net), "Doppler": net.doppler is not None}
        for name in (name for name, holds in present.items() if holds and name not in self._seen):
            if self._in_training:
                self._seen.append(name)
            else:
                checks.warn(
                    f"This network has a {name}, and the receiver was never trained with one. Train it on such "
                    "networks, or use DataAidedReceiver, which also tracks moving users."
                )

    def _warn_of_unseen_snr(self, net: Network, payload_power: Power) -> None:
        if self._in_training:
            levels = [*filter(math.isfinite, snr_range_db(net, payload_power)), *(self.snr_range or ())]
            self.snr_range = (min(levels), max(levels)) if levels else None
        elif self.snr_range is not None and not self._warned and checks.has_values(net.gains):
            (low, high), (least, most) = self.snr_range, snr_range_db(net, payload_power)
            if least < low - 3 or most > high + 3:
                self._warned = True
                checks.warn(
                    f"The receiver was trained at {low:.0f} to {high:.0f} dB, and is used at "
                    f"{least if least < low - 3 else most:.0f} dB, where it can be worse than M-MMSE. Train it there."
                )

    def _load_from_state_dict(self, stored: dict[str, Any], prefix: str, *others: Any) -> None:
        """The two forms differ in the features that they read, and in their last outputs."""
        stored.setdefault(f"{prefix}_falls_back", torch.tensor(True, device="cpu"))
        stored.setdefault(f"{prefix}_wary", torch.tensor(False, device="cpu"))  # Weights of format 2 were trained so.
        theirs = stored.get(f"{prefix}before.0.0.weight")
        if theirs is not None and len(theirs) == self.width and theirs.shape != next(self.parameters()).shape:
            for name, weight in self.named_parameters():
                if prefix + name in stored:
                    weight.data, weight.grad = weight.new_zeros(stored[prefix + name].shape), None
        super()._load_from_state_dict(stored, prefix, *others)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights to a file that loads with `weights_only=True`."""
        settings = {"bits_per_symbol": self.bits_per_symbol, "num_rounds": len(self.before), "width": self.width}
        save_versioned(
            path,
            "learned receiver",
            {"settings": settings, "weights": self.state_dict(), "snr_range": self.snr_range, "seen": self._seen},
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LearnedReceiver":
        """A saved receiver, on the CPU."""
        content = load_versioned(path, "learned receiver")
        receiver = cls(**content["settings"])
        receiver.load_state_dict(content["weights"], assign=True)
        receiver.snr_range = content.get("snr_range")
        receiver._seen = content.get("seen", [])
        return receiver
