"""A user's own combiner, law, channel and subclasses get their own numbers, in every layer."""

import warnings

import pytest
import torch

import mmimo_torch as mm
from tests.commands.jobs import SMALL, mmimo, refusal, results
from tests.helpers import SIGMAS, close, literal_se, mean_is, small, small_cell_free

NET = mm.hex_network(2, 1, 16, num_cells=3)
POWER = mm.channel_inversion(NET)


class EqualGain(mm.Combiner, name="equal-gain"):
    def forward(self, estimate, payload_power):
        return estimate.served_channels.sgn()


class EqualGainBySolve(mm.Combiner):
    assumes = None

    def solve(self, y):
        return y.served.sgn()


def equal_gain(estimate, tau):
    return estimate.served_channels.sgn()


@pytest.mark.parametrize("net", [mm.square_network(2, 1, 8), mm.square_network(2, 1, 8, spread_deg=None)])
def test_an_overridden_solve_is_used(net):
    class Bare(mm.MultiCellMMSE):
        def solve(self, y):
            return y.served

    own, matched = (mm.MonteCarloSE(one, 400).estimate(net, 0.1, 0.1) for one in (Bare(), "mf"))
    assert ((own.se - matched.se).abs() < SIGMAS * own.standard_error.hypot(matched.standard_error)).all()
    if net.correlation is not None:
        close(own.se.mean(), 3.19, 0.01)


def test_equal_gain_combining_in_every_form_has_its_literal_se():
    expected = literal_se(lambda h: h / abs(h), NET, POWER)
    for form in (EqualGain(), EqualGain, "equal-gain", equal_gain, EqualGainBySolve()):
        found = mm.MonteCarloSE(form, 2000).estimate(NET, POWER, POWER)
        mean_is(expected, found.se, found.standard_error)
        close(found.se.mean(), 1.252, 0.01)


@pytest.mark.parametrize("form", [EqualGain(), EqualGain, "equal-gain", equal_gain])
@pytest.mark.parametrize("make", [small, small_cell_free])
def test_a_combiner_works_in_every_layer(form, make):
    net, p, tau = make()
    close(*(mm.EmpiricalSE(one, num_blocks=16)(net, p, tau) for one in (form, equal_gain)))
    close(*(mm.DownlinkSE(one, 16)(net, p, tau, tau) for one in (form, equal_gain)))
    close(*(mm.LinkSimulator(one)(net, p, tau, seed=0).llr for one in (form, mm.Equalizer(equal_gain))))
    for layer in (mm.ExactSE, mm.DeterministicSE):
        with pytest.raises(ValueError, match="MonteCarloSE takes any combiner"):
            layer(form)


def test_the_closed_forms_take_our_layers_too():
    close(mm.ExactSE(mm.MultiCellZF())(NET, POWER, POWER), mm.ExactSE("m-zf")(NET, POWER, POWER))
    close(*(mm.DeterministicSE(one)(NET, POWER, POWER) for one in (mm.SingleCellMMSE("zero"), "rzf")))


@pytest.mark.slow
def test_the_search_takes_a_combiner_with_weights_and_extras():
    class Scaled(mm.Combiner):
        def __init__(self):
            super().__init__()
            self.mix = torch.nn.Linear(16, 16, bias=False, dtype=torch.complex64)
            torch.nn.init.eye_(self.mix.weight)

        def forward(self, estimate, payload_power):
            return self.mix(estimate.served_channels.mT).mT * estimate.network.extras["scale"][..., None, None, None]

    net = mm.hex_network(2, 1, 16, 2, num_cells=3, dtype=torch.float32).replace(extras={"scale": torch.ones(2)})
    own, ours = (mm.optimize_power(net, combiner=one) for one in (Scaled(), "mf"))
    close(own.objective, ours.objective, 0.02)


@pytest.mark.slow
def test_only_the_command_line_names_a_combiner(tmp_path, capsys):
    name, job = "tests.link.test_own_methods:EqualGain", ["power-opt", *SMALL, "--num_drops", 1]
    assert mmimo(*job, "--combiner", name, "--out", tmp_path / "a") == 0 and "EqualGain" in capsys.readouterr().out
    net = mm.hex_network(2, 1, 8, 1, num_cells=3)
    close(mm.load_result(tmp_path / "a").se, mm.optimize_power(net, combiner=equal_gain).se)
    assert f"add --combiner {name}" in refusal(capsys, "power-opt", "--config", tmp_path / "a" / "config.yaml")
    assert mmimo("evaluate", *job[1:], "--combiner", name, "mf", "--out", tmp_path / "b") == 0
    own, matched = (point["sum_se_per_cell"] for point in results(tmp_path / "b")["points"])
    assert 0.7 * matched < own < matched


def test_a_subclass_keeps_the_bussgang_correction():
    class Estimator(mm.MMSEEstimator):
        pass

    class Converter(mm.Quantizer):
        pass

    parts = [{"front_end": mm.Quantizer(2)}, {"front_end": Converter(2)}]
    parts.append({"front_end": mm.Quantizer(2), "estimator": Estimator()})
    ours, *others = (mm.LinkSimulator(**one)(NET, 10 * POWER, 10 * POWER, 4, seed=0).llr for one in parts)
    for llr in others:
        close(llr, ours, 1e-7, 1e-9)


def test_the_weights_of_a_list_are_trained_and_a_new_combiner_takes_effect():
    own = torch.nn.Linear(1, 1)
    layer = mm.EmpiricalSE([own, "mf"], num_blocks=16)
    assert list(layer.parameters()) == list(own.parameters())
    layer.load_state_dict({})  # As an earlier release stored it.
    listed = layer
    for layer in (listed, mm.MonteCarloSE(mm.MultiCellMMSE(), 16)):
        layer.combiner = "mf"
        assert not list(layer.parameters())
        close(layer(NET, POWER, POWER), type(layer)("mf", num_blocks=16)(NET, POWER, POWER))


def test_one_seed_for_two_draws_warns_and_split_seeds_are_right():
    net = mm.hex_network(2, 1, 32, num_cells=3)
    p = mm.channel_inversion(net)

    def summed(seeds_of):
        def channel(net, num_blocks, *, seed, stations):
            return (
                sum(mm.RayleighChannel()(net, num_blocks, seed=x, stations=stations) for x in seeds_of(seed)) / 2**0.5
            )

        return mm.EmpiricalSE(channel=channel, num_blocks=2000)

    with pytest.warns(UserWarning, match="split_seed"), pytest.warns(UserWarning, match="3 dB from the network's"):
        summed(lambda seed: (seed, seed))(net, p, p)
    with warnings.catch_warnings(action="error"):
        close(summed(mm.split_seed)(net, p, p).sum(-1).mean(), 3.936, 0.01)


@pytest.mark.filterwarnings("ignore:.*blocks")
def test_a_part_finds_its_drops_values_in_the_extras():
    net = mm.hex_network(2, 1, 4, 5, num_cells=3)
    phases = torch.linspace(0, 1, 5, dtype=net.dtype)
    net, p = net.replace(extras={"share": phases}), mm.channel_inversion(net)

    def layer(share_of):
        def channel(net, num_blocks, *, seed, stations):
            h = mm.RayleighChannel()(net, num_blocks, seed=seed, stations=stations)
            return torch.lerp(
                h, h.sgn() * h.abs().mean(-1, True), share_of(net).reshape(*net.batch_shape, 1, 1, 1, 1) + 0j
            )

        return mm.EmpiricalSE(channel=channel, num_blocks=8, memory_gb=2e-4)

    whole = layer(lambda net: net.extras["share"])(net, p, p)
    close(whole[3], layer(lambda _: phases[3])(net[3], p[3], p[3]))
    with pytest.raises(RuntimeError, match="extras"):
        layer(lambda _: phases)(net, p, p)


def test_extras_and_angles_follow_the_drops(tmp_path):
    net = mm.hex_network(2, 1, 4, 4, num_cells=3)
    extras = {"speed": torch.arange(24.0).reshape(4, 3, 2), "number": torch.arange(4), "a/b": torch.ones(4, 2) * 1j}
    net = net.replace(extras=extras)
    mm.save_network(net, tmp_path / "net.npz")
    batch = next(iter(torch.utils.data.DataLoader(net, batch_size=4)))
    for other, rows in [(net[[2, 0]], [2, 0]), (net[1], 1), (batch, ...), (mm.load_network(tmp_path / "net.npz"), ...)]:
        close(other.angles, net.angles[rows])
        for name, tensor in extras.items():
            close(other.extras[name], tensor[rows])
    narrow = net.to(torch.float32).extras
    assert [x.dtype for x in narrow.values()] == [torch.float32, torch.int64, torch.complex64]
    assert net[0].replace(gains=net.gains).extras["speed"].equal(extras["speed"][0].double().expand(4, 3, 2))
    with pytest.raises(ValueError, match="must start with the axes of the drops"):
        net.replace(extras={"speed": torch.ones(3)})
    with pytest.raises(ValueError, match="is for drops .4., and the network has .2."):
        net.replace(gains=net.gains[:2], user_positions=None)


def test_the_layouts_give_their_angles():
    net = mm.hex_network(2, 1, 6, num_cells=7, spread_deg=20.0)
    offsets = net.user_positions - net.station_positions.unsqueeze(1)
    close(net.angles.diagonal().T, offsets[..., 1].atan2(offsets[..., 0]))
    close(net.correlation, mm.local_scattering(net.angles, 6, 20.0))
    square = mm.square_network(1, 1, 6)
    close(square.correlation, mm.local_scattering(square.angles, 6, approximate=True))
    assert mm.cell_free_network(5, 3).angles.shape == (5, 1, 3)


def test_refusals_name_the_cure():
    with pytest.raises(ValueError, match="for 8 antennas, and num_antennas is 16.*local_scattering"):
        mm.square_network(1, 1, 8).replace(num_antennas=16)
    net = mm.cell_free_network(5, 3, 4, 2, num_drops=2)
    for some in (net, net[0]):
        rows, whole = (mm.local_scattering(some.angles[..., 0, :], 4, compact=flag) for flag in (True, False))
        built = [
            mm.Network.cell_free(some.gains[..., 0, :], some.pilots[..., 0, :], 2, 4, correlation=x)
            for x in (rows, whole)
        ]
        close(*(one.correlation for one in built))
