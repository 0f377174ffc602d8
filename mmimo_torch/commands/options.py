"""Each command's own options. They are read before the command's module, and so Lightning, is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass

from mmimo_torch.commands.groups import Values, flags_of, names_of
from mmimo_torch.commands.networks import Layout, NetworkOptions
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Output, Processes
from mmimo_torch.commands.slots import SlotOptions
from mmimo_torch.commands.sweep_options import Sweep
from mmimo_torch.files.options import FileOptions
from mmimo_torch.power.budget import STATION_LIMITS, Budget
from mmimo_torch.power.problem import Problem

_GOAL = ("objective", "combiner", "control")
Goal = flags_of(
    "Objective and budget",
    {Problem: _GOAL, Budget: [name for name in names_of(Budget) if name not in (*STATION_LIMITS, "antenna_watts")]},
)
Search = flags_of(
    "The search",
    {
        Problem: [
            name
            for name in names_of(Problem)
            if name not in (*_GOAL, "budget", "score_on", "baselines", "seed", "consumption")
        ],
        Budget: STATION_LIMITS,
    },
)
PolicyLink = flags_of("The link", {Problem: ("direction", "distributed", "lsfd"), Budget: STATION_LIMITS})


@dataclass(frozen=True, kw_only=True)
class SearchFiles:
    """Files of the search.

    Args:
        baseline: rules of your own to score beside ours. Each is module:function, from a network to (p, tau), or a
            .npz, .mat or .npy file of pilot_power and payload_power, [L, K] or [drops, L, K].
        user_limits: a .npz file of limits for each user, [L, K]: any of energy, peak_watts and peak_dbm.
        policy: a file from train-policy, to apply in place of the search.
        mat: also write the results as results.mat.
    """

    baseline: Sequence[str] | None = None
    user_limits: str | None = None
    policy: str | None = None
    mat: bool = False


@dataclass(frozen=True, kw_only=True)
class Energy:
    """Energy efficiency.

    Args:
        consumption: the power that the network draws, as pairs such as efficiency=0.3. The defaults are
            bandwidth_hz=20e6 efficiency=0.4 station_watts=1.025 antenna_watts=0 user_watts=0 watts_per_gbps=0.25. With
            it the table has the bits for each joule, whatever the objective.
    """

    consumption: Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Rules:
    """Your own rules.

    Args:
        rules: each is module:function, from a network to (p, tau) or (p, tau, pilots), or a .npz, .mat or .npy file of
            pilot_power, payload_power and any pilots, [L, K] or [drops, L, K]. The first is the subject of the table.
        search: also run the search of power-opt, as the row "optimised".
    """

    rules: Sequence[str] | None = None
    search: bool = False


@dataclass(frozen=True, kw_only=True)
class PowerSweep:
    """Sweeps, with a run for each of several values. Any other number or choice of the problem takes several too.

    Args:
        num_antennas: M; 100 by default for a layout.
        users_per_cell: K; 10 by default.
        pilot_reuse: β, so that there are β·K pilots; 4 by default.
        snr_db: the target of channel inversion, 0 by default. With no other limit, each user may spend what it would
            spend there.
        combiner: of {combiners}; the first by default.
        objective: proportional-fair, which is the default, sum, max-min, energy-efficiency, or min-energy with
            target_se.
    """

    num_antennas: Sequence[int] | None = None
    users_per_cell: Sequence[int] | None = None
    pilot_reuse: Sequence[int] | None = None
    snr_db: Sequence[float] | None = None
    combiner: Sequence[str] | None = None
    objective: Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The file.

    Args:
        network: the file. It may also be the first argument, without this flag.
        out: a new or empty folder for the picture; by default a dated one under runs/.
    """

    network: str | None = None
    out: str | None = None


@dataclass(frozen=True, kw_only=True)
class ReceiverOptions:
    """Training.

    Args:
        bits_per_symbol: 2, 4, 6 or 8, for QPSK to 256-QAM.
        num_steps: of Adam; on a slot 400 unless this is given.
        batch_size: fresh drops in each step, on each rank; on a slot 2 unless this is given.
        learning_rate: at its peak.
        num_rounds: of the receiver.
        width: of its hidden layers; on a slot 16 unless this is given.
        snr_db: the targets of channel inversion to measure at. Training draws from their range.
        adc_bits: of the base stations' converters, if they are to be coarse.
        evm: the users' error vector magnitude, such as 0.08.
        network: a file of gains or of channel samples, in place of random drops.
        seed: of the weights and of all drops.
    """

    bits_per_symbol: int = 4
    num_steps: int = 2500
    batch_size: int = 8
    learning_rate: float = 0.01
    num_rounds: int = 4
    width: int = 32
    snr_db: Sequence[float] = (-10.0, -5.0, 0.0, 5.0, 10.0)
    adc_bits: int | None = None
    evm: float | None = None
    network: str | None = None
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Testing:
    """Measurement.

    Args:
        test_drops: unseen drops, with one block at every base station. Of a file or a 38.901 drop, blocks.
            On a slot it is 4 unless this is given.
        code_rate: also measure the block error rate of a 5G LDPC code at the middle SNR, or on a slot at each.
            Needs the sionna extra.
    """

    test_drops: int = 40
    code_rate: float | None = None


@dataclass(frozen=True, kw_only=True)
class PolicyOptions:
    """Training.

    Args:
        num_steps: of Adam. The default is for the sum and proportional fairness in the uplink of cells. Any other
            policy takes 400 unless this is given.
        batch_size: fresh drops in each step, on each rank.
        learning_rate: at its peak.
        variety: the share of steps that draw a hex layout with other K, reuse, M and shadowing.
        num_rounds: of the policy; 4 by default for proportional fairness in the uplink of cells, and else 8.
        width: of its hidden layers.
        test_drops: unseen drops for the final comparison.
        seed: of the weights and of all drops.
    """

    num_steps: int = 5500
    batch_size: int = 4
    learning_rate: float = 0.01
    variety: float = 0.15
    num_rounds: int | None = None
    width: int = 32
    test_drops: int = 64
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Study:
    """The study.

    Args:
        shadowing_db: the standard deviation of shadowing. The paper states a variance of 5.
        seam: true draws the figures on the paper's 19 cells, and gives the gains without a seam too. False does all
            on clusters without one, as the paper intends: 21 cells at reuse 1 and 3, and 28 at reuse 4 and 7.
        num_antennas: the values of M. The gains are quoted at 200, which is always added.
        num_drops: for each curve.
        num_blocks: for Monte Carlo, in each drop.
        seed: of the drops and the blocks.
    """

    shadowing_db: float = 5**0.5
    seam: bool = True
    num_antennas: Sequence[int] = (10, 25, 50, 75, 100, 150, 200, 250, 300, 400, 500)
    num_drops: int = 100
    num_blocks: int = 4
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Device:
    """What to test.

    Args:
        device: cpu or cuda; by default CUDA where there is one.
        speed: also time the main jobs beside the CPU, at sizes that fill a GPU, with their peak memory.
    """

    device: str | None = None
    speed: bool = False


_OF_POWER: tuple[type, ...] = (PowerSweep, Goal, NetworkOptions, Layout, SlotOptions, Search, Energy, SearchFiles)
_OF_POWER += (Output, Processes, FileOptions)
_COMMANDS: dict[str, tuple[str, tuple[type, ...]]] = {
    "power-opt": (
        "Optimise pilot and payload powers, and compare them with channel inversion and other baselines.",
        _OF_POWER,
    ),
    "compare": (
        "Score your own rules of power control beside the baselines, with the paired gains of the first.",
        (Rules, *_OF_POWER),
    ),
    "evaluate": (
        "Sweep the ergodic SE over antennas, users, reuse, SNR and combiners, into a table and a plot. With "
        "bits_per_symbol it measures the BER of the link.",
        (Sweep, NetworkOptions, Layout, SlotOptions, Output, FileOptions),
    ),
    "inspect": (
        "Show how a network file is understood, and warn where its numbers look implausible.",
        (Subject, FileOptions),
    ),
    "learned-receiver": (
        "Train the unfolded data-aided receiver, and measure its BER and rate beside the linear receivers. Here "
        "pilot_reuse is 3 and num_antennas is 64 by default. On an OFDM slot it trains the convolutional receiver.",
        (ReceiverOptions, Testing, Layout, SlotOptions, Output, Processes, FileOptions),
    ),
    "train-policy": (
        "Train a network that gives the powers in one pass, and test it against the per-drop optimum.",
        (Goal, PolicyLink, Energy, Layout, PolicyOptions, Output, Processes),
    ),
    "reproduce": (
        "Draw the paper's three figures, print its published gains beside ours, and check its other claims.",
        (Study, Output),
    ),
    "check": ("Run every kind of layer and job on your device, and compare them with the CPU in float64.", (Device,)),
}


_OF_CELL_FREE: dict[str, str | None] = dict.fromkeys(("num_stations", "num_users", "side"))
_OF_LINKS: dict[str, str | None] = dict.fromkeys(("assumed_delay_spread_s", "assumed_doppler_hz"))
# Where a command takes less than a group offers: its own help, or None for an option that it always refuses.
_NARROWER: dict[str, dict[str, str | None]] = {
    "train-policy": {
        "objective": "proportional-fair, sum, max-min or energy-efficiency.",
        "layout": "hex, the paper's 19 cells (the default); square, the textbook's 16 cells; or cell-free.",
        "num_samples": None,
        "carrier_hz": None,
    },
    "power-opt": _OF_LINKS,
    "compare": {"policy": None} | _OF_LINKS,
    "learned-receiver": _OF_CELL_FREE | {"cell_free": None},
}


def options_of(command: str) -> Options:
    description, groups = _COMMANDS[command]
    return Options(
        command, description, groups, _NARROWER.get(command, {}), sweeps=command in ("power-opt", "evaluate", "compare")
    )


def parsed(command: str, arguments: Sequence[str]) -> tuple[Options, Values]:
    options = options_of(command)
    if command == "inspect":
        options.parser.usage = "%(prog)s FILE [--OPTION VALUE ...]"
        arguments = ["--network", *arguments] if arguments and not arguments[0].startswith("-") else arguments
    return options, options.parse(arguments)


def logged_options() -> dict[str, type]:
    """The type of each option of the commands that write to TensorBoard."""
    commands = ("learned-receiver", "train-policy", "compare")
    kinds = {name: kind for command in commands for name, (kind, _) in options_of(command).kinds.items()}
    return {name: kind for name, kind in kinds.items() if name not in (*names_of(Output), *names_of(Processes))}
