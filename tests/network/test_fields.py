"""Each field of a network reaches everything. A new field fails here until it has a value in `FULL`."""

import copy
import inspect
import warnings

import numpy as np
import pytest
import torch
from scipy.io import savemat
from torch.utils.data import default_collate

import mmimo_torch as mm
from mmimo_torch.network.fading import Fading
from mmimo_torch.network.labels import Labels
from mmimo_torch.network.network import PER_DROP
from mmimo_torch.power.stored import read_result, write_result
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:.*blocks")
BASE = mm.cell_free_network(3, 4, 2, 2, num_drops=2, side=200.0, k_factor=1.0, coherence_symbols=8)
CONSTANTS = ("num_pilots", "num_antennas", "coherence_symbols", "noise_power")
FULL = {name: getattr(BASE, name) for name in ("gains", "pilots", "correlation", "line_of_sight", "serving", "angles")}
FULL |= {name: getattr(BASE, name) for name in ("user_positions", "station_positions", *CONSTANTS)}
FULL |= {"clusters_by_rule": True}
FULL |= {"doppler": torch.linspace(0.01, 0.04, 8, dtype=torch.float64).reshape(2, 1, 4)}
FULL |= {"extras": {"speed": torch.arange(8.0, dtype=torch.float64).reshape(2, 4)}}
FULL |= {"labels": Labels(np.array([list("abcd")]), ("all",), 0, tuple("xyz"))}
NET = mm.Network(**FULL)
FOR_REPORTS = ("user_positions", "station_positions", "labels")
OF_THE_CHANNEL = ("gains", "correlation", "line_of_sight", "doppler")


def has_the_fields(net, expected=NET, but=()):
    for name in FULL.keys() - {*but, "labels", "extras", "clusters_by_rule"}:
        close(getattr(net, name), getattr(expected, name), 1e-6)
    close(net.extras["speed"], expected.extras["speed"])
    assert net.clusters_by_rule == expected.clusters_by_rule
    assert "labels" in but or net.labels.stations == expected.labels.stations


def test_every_field_has_a_value_and_a_role():
    assert {*FULL, "warn"} == set(inspect.signature(mm.Network).parameters)
    others = {"pilots", "serving", "clusters_by_rule", "angles", "extras", *CONSTANTS, *FOR_REPORTS}
    assert set(FULL) == {*OF_THE_CHANNEL, *others}
    per_drop = {name for name, value in FULL.items() if isinstance(value, torch.Tensor)} - {"correlation", *FOR_REPORTS}
    assert per_drop == {name for name in PER_DROP if not name.startswith("_")}


@pytest.mark.slow
def test_copies_batches_and_files_keep_every_field(tmp_path):
    for other in (NET.replace(), NET[:], NET.to(torch.float32), copy.deepcopy(NET), NET[None].flatten()):
        has_the_fields(other)
    has_the_fields(default_collate([NET[0], NET[1]]), but=FOR_REPORTS)
    mm.save_network(NET, path := tmp_path / "net.npz")
    for options in ({}, {"axes": "drop,station,cell,user"}, {"axes": "drop,station,user", "cell_free": True}):
        has_the_fields(mm.load_network(path, **options))
    result = mm.compare(NET, {"mine": (0.1, 0.1)}, combiner="mf", lsfd="none", budget=mm.Budget(peak_watts=0.1))
    write_result(result, tmp_path / "result.npz")
    has_the_fields(read_result(tmp_path / "result.npz").network)


def test_another_programs_file_keeps_the_fields_of_the_channel(tmp_path):
    net = NET[0]
    arrays = {name: getattr(net, name).squeeze(-2 if name == "doppler" else 1).numpy() for name in OF_THE_CHANNEL}
    arrays = {name: x.T if name != "correlation" else x.transpose(2, 3, 1, 0) for name, x in arrays.items()}
    savemat(path := tmp_path / "net.mat", {name.replace("correlation", "R"): x for name, x in arrays.items()})
    options = {"unit": "linear", "axes": "user,station", "num_pilots": 2, "noise_power": net.noise_power}
    found = mm.load_network(path, cell_free=True, **options)
    for name in OF_THE_CHANNEL:
        close(getattr(found, name), getattr(net, name))
    with warnings.catch_warnings(action="ignore"):
        cells = mm.load_network(path, cell_free=False, **options)
    for cell, slot in cells.active.nonzero().tolist():
        user = int(cells.labels.users[cell, slot]) - 1
        close(cells.line_of_sight[:, cell, slot], net.line_of_sight[:, 0, user])
        close(cells.doppler[cell, slot], net.doppler[0, user])


def cells_with(field, alone):
    full = mm.hex_network(2, 1, 4, num_cells=3, spread_deg=20.0, k_factor=1.0, coherence_symbols=8)
    full = full.replace(doppler=torch.linspace(0.01, 0.04, 6, dtype=torch.float64).reshape(3, 2))
    return full.replace(**{name: None for name in OF_THE_CHANNEL[1:] if alone and name != field})


def along(field, net):
    """The network along a path through this one, on which every field stays valid."""
    steps = torch.linspace(-1, 1, net.gains.numel(), dtype=net.dtype).reshape(net.gains.shape)
    if field != "correlation":
        shape = steps[0] if field == "doppler" else steps[..., None] if field == "line_of_sight" else steps
        return lambda x: net.replace(**{field: getattr(net, field) * (1 + 0.1 * x * shape)})
    # This leaves the structure of a linear array.
    other = torch.diag(torch.tensor([0.4, 1.2, 0.8, 1.6], dtype=net.dtype))
    R = (net.correlation + torch.eye(4)) / 2
    return lambda x: net.replace(correlation=R + 0.1 * x * steps[..., None, None] * (other - R))


LAYERS = {
    "Monte Carlo": lambda: mm.MonteCarloSE(["m-mmse", "s-mmse", "mf"], 6),
    "Monte Carlo, M-MMSE": lambda: mm.MonteCarloSE("m-mmse", 6),
    "empirical": lambda: mm.EmpiricalSE(num_blocks=6),
    "closed form": lambda: mm.ExactSE("mf", bound="uatf"),
    "exact": mm.ExactSE,
    "deterministic": mm.DeterministicSE,
    "downlink": lambda: lambda net, p, tau: mm.DownlinkSE(["m-mmse", "mf"], 6, normalization="mean")(net, p, tau, tau),
    "link": lambda: lambda net, p, tau: mm.LinkSimulator()(net, p, tau, seed=0).loss(),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("field", OF_THE_CHANNEL)
@pytest.mark.one_in(5)
def test_a_field_as_the_only_leaf_has_its_gradient_on_the_same_blocks(field, alone, name):
    net = cells_with(field, alone)
    path, p, x = along(field, net), mm.channel_inversion(net), torch.zeros((), dtype=net.dtype, requires_grad=True)

    def se(x):
        return LAYERS[name]()(path(x), p, p).sum()

    if (
        name == "exact"
        and net.correlation is not None
        or name in ("exact", "deterministic")
        and net.line_of_sight is not None
    ):
        with pytest.raises(ValueError, match="holds only for"):
            se(x)
        return
    close(value := se(x), se(x.detach()))
    (slope,) = torch.autograd.grad(value, x)
    close(slope, (se(x.detach() + 1e-4) - se(x.detach() - 1e-4)) / 2e-4, 1e-4, 1e-8)
    assert slope != 0


def test_a_trained_pilot_book_has_the_same_blocks_without_its_gradient():
    net = cells_with("gains", True)
    layer = mm.MonteCarloSE(num_blocks=6, pilot_book=torch.nn.Parameter(torch.fft.fft(torch.eye(2, dtype=net.dtype))))
    p = mm.channel_inversion(net)
    close(layer(net, p, p), torch.no_grad()(layer)(net, p, p))


@pytest.mark.parametrize("kind", ["empirical", "downlink", "link", "Monte Carlo"])
def test_the_users_own_parts_see_every_field(kind):
    seen = {}

    def channel(net, *arguments, **options):
        seen["channel"] = net
        return mm.RicianChannel()(net, *arguments, **options)

    def estimator(signal, net, p, *, stations):
        seen["estimator"] = net
        return mm.MMSEEstimator()(signal, net, p, stations=stations)

    def combiner(estimate, tau):
        seen["combiner"] = estimate.network
        return mm.MultiCellMMSE()(estimate, tau)

    parts = {"channel": channel, "estimator": estimator}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Doppler")
        own, ours = {
            "empirical": lambda: [
                mm.EmpiricalSE(c, num_blocks=4, **x)(NET, 0.1, 0.1) for c, x in ((combiner, parts), ("m-mmse", {}))
            ],
            "downlink": lambda: [
                mm.DownlinkSE(c, 4, normalization="mean", **x)(NET, 0.1, 0.1, 0.1)
                for c, x in ((combiner, parts), ("m-mmse", {}))
            ],
            "link": lambda: [
                mm.LinkSimulator(c, **x)(NET, 0.1, 0.1, seed=0).llr for c, x in ((combiner, parts), ("m-mmse", {}))
            ],
            "Monte Carlo": lambda: [mm.MonteCarloSE(combiner, 4)(NET, 0.1, 0.1)] * 2,
        }[kind]()
    close(own, ours, 1e-6, 1e-8)
    assert len(seen) == (1 if kind == "Monte Carlo" else 3)
    for net in seen.values():
        has_the_fields(net, but=FOR_REPORTS)


def test_a_rule_cannot_change_the_network_that_is_scored():
    def vandal(net):
        for name in OF_THE_CHANNEL[::2] + ("doppler", "pilots"):
            getattr(net, name).mul_(0)
        return 0.1, 0.1

    options = {"combiner": "mf", "lsfd": "none", "control": "pilot", "budget": mm.Budget(peak_watts=0.1)}
    before = mm.compare(NET, {"mine": (0.1, 0.1)}, **options)
    assert mm.compare(NET, {"mine": vandal}, **options).se.equal(before.se)
    has_the_fields(NET, mm.Network(**FULL))


class InSight(Fading):
    def mean(self):
        return 0.8**0.5 * self.values[..., None] * torch.ones(self.num_antennas) + 0j

    def covariance(self):
        return 0.2 * self.values[..., None, None] * torch.eye(self.num_antennas) + 0j


def test_the_mean_of_a_law_is_guarded_and_used_like_a_line_of_sight():
    plain = cells_with("gains", True)
    p, law = mm.channel_inversion(plain), plain.replace(correlation=InSight(torch.ones((), dtype=plain.dtype)))
    field = plain.replace(line_of_sight=mm.line_of_sight(0 * plain.angles, 4, 4.0))
    close(*(mm.ExactSE("mf", bound="uatf")(net, p, p) for net in (law, field)))
    for net in (law, field):
        for refuser in (
            lambda net: mm.DeterministicSE()(net, p, p),
            lambda net: mm.ExactSE()(net, p, p),
            lambda net: mm.DownlinkSE(deterministic=True)(net, p, p, p),
            lambda net: mm.RayleighChannel()(net, seed=0),
            lambda net: mm.optimize_power(net, train_on="deterministic"),
            mm.PowerPolicy(),
        ):
            with pytest.raises(ValueError, match="line of sight"):
                refuser(net)
