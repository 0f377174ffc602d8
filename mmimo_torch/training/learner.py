"""What the modules that learn from fresh drops share: their optimiser, their schedule and their batches."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Self, TypeAlias

import lightning
import torch
from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.random import as_integer, derive_seed
from mmimo_torch.network.network import Network
from mmimo_torch.training.settings import NUMPY_SCALARS, as_data, as_hyperparameters, from_data, is_own

Networks: TypeAlias = Network | Callable[[int, int], Network]

_LONGEST_GRADIENT = 0.1
_STEPS_IN_EPOCH = 100
_VALIDATION_DROPS = 32
_USED_UP = "This Trainer has already taken {} steps, and its limit leaves too few for this module. Use a new Trainer."
_HALVES = (torch.float16, torch.bfloat16)


class Figure(NamedTuple):
    """A mean over the drops of one batch."""

    mean: float
    of_logarithms: bool = False  # Its exponential is logged, which makes it a geometric mean.


def prepare_for(trainer: lightning.Trainer) -> None:
    # Lightning 2.6 uses a name that torch has deprecated. It would warn in every job, and no user can mend it.
    warnings.filterwarnings("ignore", ".*LeafSpec", module="lightning")
    if trainer.strategy.root_device.type == "mps":
        raise ValueError(
            'Apple\'s MPS has no float64, and its complex solves are unreliable. Give the Trainer accelerator="cpu".'
        )


def _not_yet_safe() -> list[Any]:
    """torch forgets these at the end of their context, and must not forget those that the user allowed."""
    return [kind for kind in NUMPY_SCALARS if kind not in torch.serialization.get_safe_globals()]


def _same(weights: list[Tensor], others: list[Tensor]) -> bool:
    return len(weights) == len(others) and all(x.equal(y.to(x.dtype)) for x, y in zip(weights, others, strict=True))


@contextmanager
def _without_halves() -> Iterator[None]:
    """Under "bf16-true" Lightning also makes that the default dtype, which has no complex form."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32 if default in _HALVES else default)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


class Learner(lightning.LightningModule):
    """Adam on clipped gradients, with a short warm-up and then a cosine decay.

    A batch follows from the step number, so a resumed run needs no loader state.

    Attributes:
        learning_rate: the peak of the schedule. It may be changed at any time, as Lightning's `lr_find` does.
    """

    _newer: tuple[str, ...] = ()  # The settings that no earlier release had

    def __init__(
        self, networks: Networks | None, num_steps: int | None, batch_size: int, learning_rate: float, seed: int
    ) -> None:
        super().__init__()
        self._networks, self._seed = networks, as_integer(seed)
        self._num_steps = math.inf if num_steps is None else checks.check_count("num_steps", num_steps, 10**9)
        self._batch_size = checks.check_count("batch_size", batch_size, checks.MAX_DROPS)
        self.learning_rate = checks.check_positive("learning_rate", learning_rate)
        self._first_step = 0  # A Trainer that was used before goes on counting from its own.
        self._pairs: dict[Tensor, Tensor] = {}
        self._named: set[str] = set()  # The settings that were given, and are no defaults
        self._totals: dict[tuple[str, bool], Tensor] = {}
        self._untrained: list[Tensor] = []
        self._trained: list[Tensor] = []
        self._log_hyperparams, self._loading = True, ExitStack()

    def _loss(self, net: Network, seed: int) -> Tensor:
        raise NotImplementedError

    def _figures(self, net: Network, seed: int) -> dict[str, Figure]:
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """What the weights were trained for, by the names of the constructor's arguments."""
        raise NotImplementedError

    def _restore(self, name: str, value: Any) -> None:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        prepare_for(self.trainer)
        self._loading.enter_context(torch.serialization.safe_globals(_not_yet_safe()))  # A checkpoint is read next.
        self._untrained, self._trained = self._weights(), []

    def on_train_start(self) -> None:
        self._loading.close()

    def teardown(self, stage: str) -> None:
        self._loading.close()

    @property
    def hparams_initial(self) -> Any:
        """What Lightning hands to a logger of the user's, as the run's row of HParams."""
        return as_hyperparameters(self._settings() | self._schedule())

    def _schedule(self) -> dict[str, Any]:
        steps = None if self._num_steps == math.inf else self._num_steps
        rate = float(self.learning_rate)
        return {"num_steps": steps, "batch_size": self._batch_size, "learning_rate": rate, "seed": self._seed}

    @classmethod
    def load_from_checkpoint(cls, *args: Any, **kwargs: Any) -> Self:
        """Lightning's, which also opens a checkpoint in which an earlier release left NumPy's scalars."""
        with torch.serialization.safe_globals(_not_yet_safe()):
            return super().load_from_checkpoint(*args, **kwargs)

    def train_dataloader(self) -> range:
        if self._networks is None:
            raise ValueError("There is nothing to train on. Give `networks`, or pass a DataLoader of networks to fit.")
        return range(_STEPS_IN_EPOCH)

    def val_dataloader(self) -> range:
        return range(self._networks is not None)

    def test_dataloader(self) -> range:
        if self._networks is None:
            raise ValueError("There is nothing to test on. Give `networks`, or pass a DataLoader of networks to test.")
        return range(1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if not list(self.parameters()):
            raise ValueError("There is nothing to train: no part is an nn.Module with parameters.")
        trainer, limit = self.trainer, self.trainer.estimated_stepping_batches  # Negative or infinite if endless.
        in_epoch = (
            math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches) if trainer.min_epochs else 0
        )
        if trainer.ckpt_path is None:
            self._first_step = trainer.global_step
        asked = max(self._first_step + self._num_steps, trainer.min_steps or 0, (trainer.min_epochs or 0) * in_epoch)
        self._last_step = min(asked, limit if limit >= 0 else math.inf)
        if self._last_step == math.inf:
            raise ValueError("The learning rate decays to the last step. Give num_steps, or the Trainer's max_steps.")
        if trainer.ckpt_path is None and self._first_step and self._last_step < asked < math.inf:
            raise ValueError(_USED_UP.format(self._first_step))
        # Gradient scalers and clipping by value take no complex tensors, so Adam gets those as real pairs.
        self._pairs = {w: torch.view_as_real(w.detach()).requires_grad_() for w in self.parameters() if w.is_complex()}
        return torch.optim.Adam([self._pairs.get(weight, weight) for weight in self.parameters()], self.learning_rate)

    def on_after_backward(self) -> None:
        for weight, pairs in self._pairs.items():
            if weight.grad is not None:
                weight.grad = weight.grad.resolve_conj()
                pairs.grad = torch.view_as_real(weight.grad)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        optimizer.zero_grad()
        self.zero_grad()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._first_step:
            checkpoint["first_step"] = self._first_step
        checkpoint["job"] = {name: as_data(value) for name, value in self._settings().items()}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self._schedule()  # for `load_from_checkpoint`

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._loading.close()
        self._first_step = checkpoint.get("first_step", 0)
        for optimizer in checkpoint.get("optimizer_states", ()):  # Earlier releases kept complex moments.
            for moments in optimizer["state"].values():
                moments |= {name: torch.view_as_real(x) for name, x in moments.items() if x.is_complex()}
        if "job" in checkpoint:
            self._adopt(checkpoint["job"])
        elif self._trainer is None and (
            left_out := [name for name in self._settings() if name not in (*self._named, *self._newer)]
        ):
            checks.warn(
                f"This checkpoint is of an earlier release, and does not say which {' or '.join(left_out)} it was "
                "trained for. The defaults are taken. If it had others, pass them again."
            )

    def _adopt(self, stored: dict[str, Any]) -> None:
        """What this job was not given comes from the checkpoint."""
        stored = dict.fromkeys(self._newer) | stored
        for name, value in self._settings().items():
            if name in self._named:
                if repr(as_data(value)) != repr(
                    stored[name] if is_own(stored[name]) else as_data(from_data(stored[name]))
                ):
                    checks.warn(f"{name} is not what the checkpoint was trained for. To keep that, leave {name} out.")
            elif is_own(stored[name]):
                raise ValueError(
                    f"The job was trained with your own {name}, {stored[name]['own']}, and a checkpoint holds no code. "
                    f"Pass it again, as {name}=..."
                )
            else:
                self._restore(name, from_data(stored[name]))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        if kwargs.get("dtype") in _HALVES:  # That is how Lightning asks for "bf16-true" and "16-true".
            checks.warn(
                f'The layers need float32, so the weights stay in it, not {kwargs.pop("dtype")}. Use "bf16-mixed".'
            )
        return super().to(*args, **kwargs)

    def double(self) -> Self:
        """With the complex weights, which torch's own skips. That is how Lightning asks for "64-true"."""
        for weight in (weight for weight in self.parameters() if weight.is_complex()):
            weight.data = weight.data.to(torch.complex128)
        return super().double()

    @_without_halves()
    def training_step(self, batch: Network | int, index: int) -> Tensor:
        seed = derive_seed(self._seed, "training", self.global_step, self.global_rank)
        if accumulated := index % self.trainer.accumulate_grad_batches:
            seed = derive_seed(seed, accumulated)
        loss = self._loss(self._network(batch, self._batch_size, seed), seed)
        self.log("training/loss", loss, batch_size=1)
        return loss

    def validation_step(self, batch: Network | int, index: int, loader: int = 0) -> None:
        self._measure("validation", batch, index, loader)

    def test_step(self, batch: Network | int, index: int, loader: int = 0) -> None:
        self._measure("test", batch, index, loader)

    @_without_halves()
    def _measure(self, stage: str, batch: Network | int, index: int, loader: int) -> None:
        seed = derive_seed(self._seed, stage, index)
        net = self._network(batch, _VALIDATION_DROPS, seed)
        for name, (mean, of_logarithms) in self._figures(net, seed).items():
            key = f"{stage}/{name}" + f"/dataloader_idx_{loader}" * (loader > 0), of_logarithms
            part = net.batch_shape.numel() * torch.tensor([mean, 1], dtype=torch.float64, device="cpu")
            self._totals[key] = self._totals.get(key, 0) + part

    def on_validation_epoch_end(self) -> None:
        """Each figure is over all drops, however they fall into batches and ranks."""
        totals, self._totals = self._totals, {}
        for (name, of_logarithms), own in totals.items():
            total, drops = self.trainer.strategy.reduce(own.to(self.device), reduce_op="sum")
            mean = float(total / drops)
            self.log(name, math.exp(mean) if of_logarithms else mean, prog_bar=True, sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Under float16, the gradient scaler expects some steps to overflow, and skips them.
        longest = _LONGEST_GRADIENT if self.trainer.gradient_clip_val is None else math.inf
        finite = torch.nn.utils.clip_grad_norm_(self.parameters(), longest).isfinite()
        if not finite and not getattr(self.trainer.precision_plugin, "scaler", None):
            raise ValueError(f"Training diverged at step {self.global_step}. Lower learning_rate.")
        if not self.trainer.lr_scheduler_configs:  # A scheduler, such as that of `lr_find`, sets the rate itself.
            done = min(1, (self.global_step - self._first_step + 0.5) / (self._last_step - self._first_step))
            peak = checks.check_positive("learning_rate", self.learning_rate)
            optimizer.param_groups[0]["lr"] = peak * min(20 * done, 1) * math.cos(math.pi / 2 * done) ** 2

    def on_train_batch_start(self, *_: Any) -> int | None:
        """A resumed run may have no step left."""
        return -1 if self._stop_if_done() else None

    def on_train_batch_end(self, *_: Any) -> None:
        self._stop_if_done()

    def on_train_epoch_end(self) -> None:
        self._trained = self._weights()

    def _weights(self) -> list[Tensor]:
        return [weight.detach().to("cpu", copy=True) for weight in self.parameters()]

    def on_fit_end(self) -> None:
        now = self._weights()
        if self._trained and _same(now, self._untrained) and not _same(now, self._trained):
            for weight, trained in zip(self.parameters(), self._trained, strict=True):
                weight.data.copy_(trained)
            checks.warn(
                "A callback put the untrained weights back, as weight averaging does if training ends before it "
                "starts. Those of the last step are kept. To average, start in an earlier epoch."
            )
        if self.trainer.ckpt_path is None and 0 < self._first_step == self.global_step:
            raise ValueError(_USED_UP.format(self._first_step))

    def _stop_if_done(self) -> bool:
        searching = any(type(callback).__name__ == "_LRCallback" for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        done = self.global_step >= self._last_step and not searching
        self.trainer.should_stop |= done
        return done

    def _network(self, batch: Network | int, num_drops: int, seed: int) -> Network:
        """On the module's device and in its precision."""
        net: Any = self._networks if isinstance(batch, int) else batch
        net = net(num_drops, seed) if callable(net) else net
        if not isinstance(net, Network):
            raise TypeError(f"A batch must be a Network, got {type(net).__name__}.")
        weight = next(self.parameters())
        return net.to(weight.device, weight.dtype.to_real())
