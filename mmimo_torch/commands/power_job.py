"""From the options of `power-opt` to the arguments of its search. Nothing here loads Lightning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from mmimo_torch.base import checks
from mmimo_torch.base.random import derive_seed
from mmimo_torch.commands.folders import CHECKPOINT
from mmimo_torch.commands.groups import Values, build, names_of
from mmimo_torch.commands.legacy.redrawn import as_in_checkpoint
from mmimo_torch.commands.networks import open_network, resolve
from mmimo_torch.commands.options import Energy, Goal, PowerSweep, Search, SearchFiles
from mmimo_torch.commands.own_code import combiner_of, own_rules
from mmimo_torch.commands.slots import Slot, slot_for, slot_options
from mmimo_torch.efficiency.downlink import DownlinkSE
from mmimo_torch.efficiency.empirical import EmpiricalSE
from mmimo_torch.files.arrays import read_npy, read_npz
from mmimo_torch.files.load import Loaded
from mmimo_torch.link.channel import check_samples
from mmimo_torch.link.hardware import hardware_of
from mmimo_torch.network.legacy.configs import networks_of_config
from mmimo_torch.network.links import median_snr_db
from mmimo_torch.network.network import Network
from mmimo_torch.network.views import is_cell_free, without_correlation
from mmimo_torch.power.budget import LIMITS, Budget, budget_warnings
from mmimo_torch.power.energy import Consumption
from mmimo_torch.power.limits import Limits
from mmimo_torch.power.policy import PowerPolicy
from mmimo_torch.power.problem import Problem
from mmimo_torch.power.se_choice import usual_normalization


@dataclass(frozen=True)
class PowerJob:
    loaded: Loaded
    arguments: dict[str, Any]  # of `optimize_power`
    policy: PowerPolicy | None
    groups: tuple[Any, ...]  # The resolved options, for the run's config
    redrawn: bool  # The run did not keep its 38.901 drop, so this one may differ a little.


def power_job(values: Values, config_version: int, folder: Path | None = None) -> PowerJob:
    """`folder` is that of a run which has begun."""
    files = build(SearchFiles, values)
    policy = None if files.policy is None else PowerPolicy.load(files.policy)
    values = values if policy is None else values | _options_of(policy, values)
    goal, how = build(Goal, values), build(Search, values)
    on_slot, (source, layout, file) = slot_options(values, with_link=False), resolve(values)
    with networks_of_config(config_version):
        loaded = open_network(source, layout, file, hold_out=True, folder=folder)
    if redrawn := layout.sampled and loaded.drawn and folder is not None and (folder / CHECKPOINT).exists():
        loaded = as_in_checkpoint(loaded, folder / CHECKPOINT)
    chosen = vars(goal) | vars(how)
    arguments = {name: value for name, value in chosen.items() if name in names_of(Problem)}
    arguments |= {"weights": _weights(how.weights, loaded), "target_se": _number_or_array(how.target_se)}
    arguments |= {"seed": source.seed, "budget": _with_user_limits(build(Budget, chosen), files.user_limits)}
    energy = build(Energy, values)
    arguments["consumption"] = consumption_of(energy.consumption) or (policy and policy.consumption)
    arguments["combiner"] = combiner_of(goal.combiner)
    arguments["baselines"] = own_rules("baseline", files.baseline or (), how.direction == "downlink")
    if (slot := slot_for(on_slot, loaded.net)) is not None:
        loaded = replace(loaded, net=slot.grid.fit(loaded.net))
        arguments |= _on_slot(slot, loaded, arguments)
    elif loaded.unseen is not None:
        blocks, seed = arguments.pop("scoring_blocks"), derive_seed(source.seed, "scoring")
        normalization = how.normalization or usual_normalization(is_cell_free(loaded.net))
        layer: Any = (
            partial(DownlinkSE, bound=how.bound, distributed=how.distributed, normalization=normalization)
            if how.direction == "downlink"
            else partial(EmpiricalSE, lsfd=how.lsfd, **hardware_of(how.adc_bits, how.evm))
        )
        arguments["score_on"] = layer(arguments["combiner"], channel=loaded.unseen, num_blocks=blocks, seed=seed)
        check_samples(loaded.unseen, loaded.net, arguments["score_on"].num_blocks)
    if any(getattr(arguments["budget"], name) is not None for name in LIMITS):
        loaded.require_noise()
    return PowerJob(loaded, arguments, policy, (goal, source, layout, on_slot, file, how, energy, files), redrawn)


def _on_slot(slot: Slot, loaded: Loaded, arguments: dict[str, Any]) -> dict[str, Any]:
    """The layers that train and score. They take the place of the options that say which."""
    if loaded.unseen is not None:
        loaded.remarks.warnings.append("The slot takes the Gaussian model of the samples, and not the samples.")
    net, combiner, seed = loaded.net, arguments["combiner"], arguments["seed"]
    counts = {name: arguments[f"{name}_blocks"] for name in ("training", "scoring")}
    counts = {name: x if x is None else checks.check_count(f"{name}_blocks", x, 10**9) for name, x in counts.items()}
    training = slot.se(net, combiner, arguments["train_on"], counts["training"] or 2, seed, guide=True)
    scoring = slot.se(net, combiner, "auto", counts["scoring"] or 16, derive_seed(seed, "scoring"))
    for (name, count), choice in zip(counts.items(), (training, scoring), strict=True):
        if count is not None and choice.method != "monte-carlo":
            raise ValueError(f"{name}_blocks has no effect, since that SE is {choice.method} here. Leave it out.")
    return {"train_on": training.layer, "score_on": scoring.layer, "training_blocks": None, "scoring_blocks": None}


def _options_of(policy: PowerPolicy, given: Values) -> Values:
    known = {name: value for name, value in policy._options.items() if name not in ("budget", "consumption")} | vars(
        policy.budget
    )
    for name, value in known.items():
        if given.get(name) not in (None, value):
            raise ValueError(f"{name} is {given[name]}, but the policy was trained for {value}. Train another.")
    return known


def consumption_of(pairs: Sequence[str] | None) -> Consumption | None:
    if pairs is None:
        return None
    values: dict[str, float] = {}
    for name, _, text in (pair.partition("=") for pair in pairs):
        if checks.check_choice("A name of consumption", name := name.strip(), names_of(Consumption)) in values:
            raise ValueError(f"consumption has {name} twice. Leave one out.")
        try:
            values[name] = float(text)
        except ValueError:
            raise ValueError(f"consumption takes pairs such as efficiency=0.3, got {text!r} for {name}.") from None
    return Consumption(**values)


def _weights(name: str | None, loaded: Loaded) -> torch.Tensor | None:
    if name is None:
        if loaded.weights is not None:
            loaded.remarks.warnings.append("The weight column is not used. To use it, set weights to column.")
        return None
    if name == "column":
        if loaded.weights is None:
            raise ValueError('weights is "column", but the network is no table with a column named weight.')
        return torch.from_numpy(loaded.weights)
    return _array(name)


def _number_or_array(text: str | None) -> torch.Tensor | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return _array(str(text))


def _with_user_limits(budget: Budget, path: str | None) -> Budget:
    if path is None:
        return budget
    arrays = read_npz(Path(path), set(LIMITS))
    for name in arrays.shapes:
        if getattr(budget, checks.check_choice(f"An array of {path}", name, LIMITS)) is not None:
            raise ValueError(f"{name} is given for all users, and also in {path}. Leave one out.")
    limits: dict[str, Any] = {name: arrays.get(name) for name in arrays.shapes}
    return replace(budget, **limits)


def _array(name: str) -> torch.Tensor:
    try:
        arrays = read_npy(Path(name))
        return torch.from_numpy(arrays.get(*arrays.shapes).astype(float))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def refuse_absurd(budget: Budget, net: Network) -> None:
    plain = without_correlation(net).to(torch.float64)
    if not -150 < median_snr_db(plain, Limits(plain, budget, "joint").full) < 150:
        raise ValueError(budget_warnings(budget, net)[0])


def at_first_point(values: Values) -> Values:
    """The options of one run, from those whose parser gives a list for each that can be swept."""
    return values | {name: values[name][0] for name in names_of(PowerSweep) if values.get(name)}
