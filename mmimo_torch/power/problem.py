"""A power control problem, as the user states it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from torch import Tensor

from mmimo_torch.base import checks
from mmimo_torch.base.chunks import check_memory
from mmimo_torch.base.random import derive_seed
from mmimo_torch.efficiency.bounds import LSFD
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.downlink_samples import DOWNLINK_BOUNDS, NORMALIZATIONS
from mmimo_torch.efficiency.sampling_layer import Rate
from mmimo_torch.link.combiners.combiner import (
    AnyCombiner,
    Precoder,
    as_combiner,
    check_combiners,
    closed_form_name,
    our_name,
)
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import is_cell_free, require_still
from mmimo_torch.power.budget import STATION_LIMITS, Budget, one_or_each
from mmimo_torch.power.energy import Consumption
from mmimo_torch.power.limits import CONTROLS, HELD_POWERS
from mmimo_torch.power.objectives.listed import kind_of, objective_names
from mmimo_torch.power.objectives.objective import CustomObjective
from mmimo_torch.power.se_choice import options_of

TRAINING_METHODS = ("auto", "deterministic", "exact", "monte-carlo")
DIRECTIONS = ("uplink", "downlink")
PILOT_ALLOCATIONS = ("fixed", "greedy", "optimize")


@dataclass(frozen=True)
class Problem:
    """The arguments of `optimize_power`. Each is also a flag of `mmimo power-opt`, with this text as its help.

    Args:
        objective: proportional-fair, sum, max-min, energy-efficiency, or min-energy with target_se. From Python also a
            smooth function to maximise. That takes the SE [n, L, K] of any n of the drops and a mask that is False for
            absent users, and returns [n]. With four arguments it also gets p and τ. An argument named link_power gets
            the ρ [n, A, 1, U] of distributed precoders, and for any other link the payload powers [n, 1, L, K].
        combiner: m-mmse, s-mmse, m-zf, mf, zf or rzf. Without cells: m-mmse, p-mmse, p-rzf, mf, l-mmse, lp-mmse or
            lp-zf. As a flag also module:name, for a `Combiner` or a function of your own. From Python that itself.
        budget: by default, each user's energy under channel inversion at 0 dB.
        control: joint frees p and τ, and equal keeps p = τ. pilot and payload free one of them, and hold the other, for
            the baselines too.
        held_power: inversion or full: the power that control holds, and in the downlink the one that the precoders
            come from. By default it is channel inversion, and full power in the downlink of a cell-free network.
        lsfd: without cells, the large-scale fading decoding of l-mmse, lp-mmse, lp-zf, mf or your own: optimal,
            partial, or none for equal weights. The SE is then the use-and-then-forget bound. The first three take
            optimal by default.
        weights: of the users, [..., L, K], for sum and proportional-fair. As a flag, a .npy file, or "column" for a
            table's column named weight.
        target_se: the least SE of each user, for min-energy, energy-efficiency, sum or your own objective. It is in
            bit/s/Hz, one number or [..., L, K], which as a flag is a .npy file. Targets that cannot be met give a
            warning, and the result then has the largest share of them.
        consumption: a `Consumption`, which says what power the network draws. With it the table has the bits for each
            joule. For energy-efficiency it is `Consumption()` by default.
        pilot_allocation: fixed keeps the network's pilots, greedy chooses them by a rule, and optimize searches them
            with the powers and ends below neither. Clusters that came from the cell-free book's rule follow the
            pilots. From Python both are in `result.network`.
        pilot_lengths: values of B to try. The one with the best mean over the drops is the result.
        distinct_pilots: never share a pilot inside a cell.
        direction: uplink, or downlink to allocate ρ under a limit for each base station. ρ is then the result's
            payload_power, and both p and τ of the precoders are its pilot_power.
        distributed: in a cell-free downlink, give each link its own power, for mf or a precoder of your own.
            l-mmse, lp-mmse and lp-zf always do.
        bound: in the downlink, hardening, estimation or genie. The search optimises the first, and this one scores.
        normalization: of the downlink's precoders: block for unit norm in each block, or mean for unit mean power,
            which often gives the higher SE. By default it is block in cells and mean without, as in the textbooks.
        adc_bits: of the base stations' converters, as in `Quantizer`. With this or evm, `EmpiricalSE` trains on 100
            blocks and scores on 400.
        evm: the users' error vector magnitude, such as 0.08, as in `Distortion`.
        train_on: the SE to optimise: deterministic, exact or monte-carlo. auto takes the deterministic one, then
            polishes on the exact one where it exists, or on Monte Carlo under correlation where that pays. From Python
            also any SE layer or function of (net, p, tau), or in the downlink a `DownlinkSE`. That then scores too, and
            our sampling layers do so on other blocks, or on the second half of their samples.
        score_on: an SE layer or function that scores instead. Give it if your own function draws blocks.
        training_blocks: for training on Monte Carlo; 200 by default, 16 in the uplink under correlation. Without
            cells it is 64 in the uplink, and in the downlink 1000, or 2000 for distributed precoders. Where the
            hardening or the use-and-then-forget bound has a closed form, neither count is needed. Without this option
            the downlink of M-MMSE trains on its equivalent, in i.i.d. cells from 32 antennas on.
        scoring_blocks: for scoring where no exact SE exists; 2000 by default, 400 in the downlink, or 200 under
            correlation or without cells. Correlated M-MMSE from 32 antennas on takes 72, with a control variate. A
            cell-free downlink takes 1000, or 2000 for distributed precoders.
        max_iterations: evaluations of the SE and its gradient, for each drop and choice of pilots.
        chunk_size: drops that are optimised at once.
        memory_gb: a bound on the memory of a chunk of blocks. By default a chunk fits a CPU's cache, or half of the
            free memory of a GPU.
        baselines: rules of your own by name, to score beside ours on the same blocks. Each is (p, τ) or (p, τ, pilots)
            of [..., L, K], or a function from the network to those. In the downlink it is ρ alone. It must keep the
            budget, and never becomes the result.
        strict: end with an error, not a warning, if a search does not converge or a target is not met.
        seed: of the Monte Carlo blocks.
        tune_baselines: false gives the powers several times as fast. The table then has only the fixed rules, and no
            tuned rule or classical algorithm, so its gains are no claim over the state of the art.
    """

    objective: str | CustomObjective = "proportional-fair"
    _: KW_ONLY
    combiner: str | AnyCombiner = "m-mmse"
    budget: Budget = None  # type: ignore[assignment]
    control: str = "joint"
    held_power: str | None = None
    lsfd: str | None = None
    weights: Tensor | None = None
    target_se: Tensor | float | None = None
    pilot_allocation: str = "fixed"
    pilot_lengths: Sequence[int] | None = None
    distinct_pilots: bool = False
    direction: str = "uplink"
    distributed: bool = False
    bound: str = "hardening"
    adc_bits: int | None = None
    evm: float | None = None
    train_on: str | Rate = "auto"
    score_on: Rate | None = None
    training_blocks: int | None = None
    scoring_blocks: int | None = None
    max_iterations: int = 5000
    chunk_size: int = 32
    memory_gb: float | None = None
    baselines: Mapping[str, Any] | None = None
    strict: bool = False
    seed: int = 0
    consumption: Consumption | None = None
    normalization: str | None = None
    tune_baselines: bool = True

    def __post_init__(self) -> None:
        if self.budget is None:
            object.__setattr__(self, "budget", Budget())
        if not isinstance(self.budget, Budget):
            raise TypeError(f"budget must be a Budget, such as Budget(peak_dbm=23), got {self.budget!r}.")
        self.budget._refuse_antennas()
        for name, choices in {"objective": objective_names(), "train_on": TRAINING_METHODS}.items():
            if not callable(getattr(self, name)):
                checks.check_choice(name, getattr(self, name), choices)
        if self.score_on is not None and not callable(self.score_on):
            raise TypeError(f"score_on must be an SE layer, such as EmpiricalSE(), got {self.score_on!r}.")
        # One of ours goes by its name, however it is given. Any other is made once, so that it keeps its weights.
        layer = as_combiner(self.combiner)
        parts = (layer, getattr(self.train_on, "combiner", None), getattr(self.score_on, "combiner", None))
        for one in (one for one in parts if isinstance(one, Precoder)):
            raise ValueError(
                f"{one.title} chooses its own powers, so there are none to control. Score it with DownlinkSE."
            )
        ours = our_name(layer)
        object.__setattr__(self, "combiner", ours if ours and ours == closed_form_name(layer) else layer)
        if self.tune_baselines not in (True, False):
            raise TypeError(f"tune_baselines must be True or False, got {self.tune_baselines!r}.")
        checks.check_choice("control", self.control, CONTROLS)
        checks.check_count("max_iterations", self.max_iterations, 10**9)
        checks.check_count("chunk_size", self.chunk_size, checks.MAX_DROPS)
        derive_seed(self.seed)
        check_memory(self.memory_gb)
        self._check_link()
        if checks.check_choice("pilot_allocation", self.pilot_allocation, PILOT_ALLOCATIONS) == "fixed":
            self.refuse("has no effect while pilot_allocation is fixed", "pilot_lengths", "distinct_pilots")
        if self.pilot_lengths is not None:
            given: Any = self.pilot_lengths if isinstance(self.pilot_lengths, Iterable) else [self.pilot_lengths]
            lengths = sorted({checks.check_count("pilot_lengths", length, checks.MAX_PILOTS) for length in given})
            if not lengths:
                raise ValueError("pilot_lengths is empty. List at least one, or leave it out.")
            object.__setattr__(self, "pilot_lengths", lengths)
        if (kind := kind_of(self.objective)).counts_watts and self.consumption is None:
            object.__setattr__(self, "consumption", Consumption())
        if not isinstance(self.consumption, Consumption | None):
            raise TypeError(f"consumption must be a Consumption, got {self.consumption!r}.")
        if not kind.takes_targets:
            takers = ", ".join(objective_names(lambda kind: kind.takes_targets))
            self.refuse(f"applies only to the objectives {takers} and your own", "target_se")
        if not kind.takes_weights:
            self.refuse(f"apply only to {' and '.join(objective_names(lambda kind: kind.takes_weights))}", "weights")
        if self.target_se is not None:
            targets = one_or_each("target_se", self.target_se, partial(checks.check_number, least=0))
            object.__setattr__(self, "target_se", targets)
        elif kind.ends_on_targets:
            raise ValueError(f"The objective {kind.name} needs target_se, in bit/s/Hz.")

    @property
    def rival(self) -> str:
        """The name of the classical algorithm that gets a row, if any. None of them moves the pilot powers alone."""
        return kind_of(self.objective).rival if self.control != "pilot" else ""

    def check_on(self, net: Network) -> None:
        """Refuse what this network does not allow."""
        if not is_cell_free(net):
            self.refuse("is for cell-free networks, where several base stations serve a user", "lsfd", "distributed")
        elif self.train_on == "deterministic":
            raise ValueError('A cell-free network has no deterministic SE. Set train_on to "monte-carlo".')
        check_combiners([self.combiner], net)
        if not fading_of(net).white and self.score_on is None:
            checks.check_size("A correlation matrix", (net.num_antennas,) * 2)
        if self.bound == "estimation":
            require_still(net, "The estimation bound", "the hardening bound")

    def _check_link(self) -> None:
        """The options that say what the link is, and which of them go together."""
        for name, choices in {"held_power": HELD_POWERS, "lsfd": LSFD, "normalization": NORMALIZATIONS}.items():
            if getattr(self, name) is not None:
                checks.check_choice(name, getattr(self, name), choices)
        if checks.check_choice("direction", self.direction, DIRECTIONS) == "downlink":
            self.refuse("does not apply to the downlink", "control", "adc_bits", "evm", "lsfd")
        else:
            for name in (name for name in STATION_LIMITS if getattr(self.budget, name) is not None):
                raise ValueError(f"{name} does not apply to the uplink. Set direction to downlink, or leave it out.")
            self.refuse("applies only to the downlink", "bound", "distributed", "normalization")
            if self.control in ("joint", "equal"):
                self.refuse(f"has no effect, since control={self.control} holds no power", "held_power")
        checks.check_choice("bound", self.bound, DOWNLINK_BOUNDS)
        for name in (name for name in ("train_on", "score_on") if callable(getattr(self, name))):
            if isinstance(layer := getattr(self, name), DownlinkSE) and self.direction == "uplink":
                raise ValueError(f'{name} is a DownlinkSE, and this is the uplink. Set direction to "downlink".')
            if not isinstance(layer, DownlinkSE) and self.direction == "downlink":
                raise ValueError(f"{name} must be a DownlinkSE in the downlink, got {layer!r}. Leave it out.")
        if self.score_on is not None and not callable(self.train_on):
            self.refuse("has no effect when score_on is a layer", "scoring_blocks")
        if callable(self.train_on):
            link = ("bound", "adc_bits", "evm", "lsfd", "distributed", "normalization", "combiner")
            self._refuse_beside_layer(*link, "training_blocks", "scoring_blocks")
        elif hardware_of(self.adc_bits, self.evm) and self.train_on not in ("auto", "monte-carlo"):
            raise ValueError(f"adc_bits and evm need a simulation, and train_on is {self.train_on}. Leave it out.")

    def _refuse_beside_layer(self, *names: str) -> None:
        """A layer that is given as train_on has its own of these options. To repeat them does no harm."""
        own = options_of(self.train_on)
        if "combiner" in own:
            own["combiner"] = our_name(as_combiner(own["combiner"])) or own["combiner"]
        given = {name: getattr(self, name) for name in names}
        given = {name: (our_name(x) or x) if name == "combiner" else x for name, x in given.items()}
        others = (name for name in names if name not in own or own[name] != given[name])
        self.refuse("has no effect when train_on is a layer, which takes its own", *others)

    def refuse(self, reason: str, *names: str) -> None:
        """Refuse those of these arguments that are not at their defaults."""
        for name in names:
            value, default = getattr(self, name), getattr(Problem, name)
            if value is not default and (default is None or value != default):
                raise ValueError(f"{name} {reason}. Leave it out.")
