"""Silent users, arguments that must not be dropped or paired wrongly, and limits."""

import math
import warnings

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils._python_dispatch import TorchDispatchMode

import mmimo_torch as mm
from mmimo_torch.base.intervals import Interval, for_table
from mmimo_torch.commands.check import check_device
from mmimo_torch.commands.check_cases import cases
from mmimo_torch.link.combiners.combiner import as_combiner, combiners_for
from mmimo_torch.training import LinkTraining, PolicyTraining, PowerOptimization
from tests.commands.jobs import SMALL, mmimo, refusal
from tests.helpers import DATA, SIGMAS, close, observed, silenced, small, small_cell_free

NET = mm.hex_network(2, 3, 16, num_cells=3)
P = mm.channel_inversion(NET)


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("make", [small, small_cell_free])
def test_on_the_same_draws_every_combiner_is_its_plain_form_with_silent_users(make, correlated):
    net, p, tau = silenced(*make(1, correlated=correlated))

    def found(name):
        estimate = observed(net, p, 2)[2]
        return mm.sinr(as_combiner(name)(estimate, tau), estimate, tau)

    for name in combiners_for(net):
        with mm.no_shortcuts():
            plain = found(name)
        close(found(name), plain, 1e-6, 1e-9)


def test_zf_does_not_null_the_pilot_of_a_user_without_pilot_power():
    net = mm.Network(torch.ones(1, 1, 3).double(), torch.tensor([[0, 1, 2]]), 3, 4, 100)
    p = torch.tensor([[1.0, 0, 0]]).double()
    close(mm.DownlinkSE("zf")(net, p, p, p)[0, 0], 1.52, 0.005)
    alone = net.replace(gains=net.gains * p)
    for layer in (mm.DeterministicSE("zf"), mm.ExactSE("zf", bound="uatf")):
        close(layer(net, p, p), layer(alone, p, p))
    se, error, _ = mm.MonteCarloSE("zf").estimate(net, p, p)
    assert (se - mm.ExactSE("mf")(net, p, p)).abs().max() < SIGMAS * error.max()
    close(mm.ExactSE("zf")(net, p, p), mm.ExactSE("mf")(net, p, p))


def test_moments_of_a_list_take_a_batch_of_powers_as_the_layer_does():
    layer, powers = mm.DownlinkSE(["mf", "zf"]), torch.stack([P, P / 100])
    moments = layer.moments(NET, P, P)
    close(moments.downlink_se(powers), layer(NET, P, P, powers))
    close(moments.uplink_se(powers), torch.stack([moments.uplink_se(one) for one in powers], 1))


@pytest.mark.parametrize(
    "change",
    [{"num_antennas": 64}, {"coherence_symbols": 50}, {"noise_power": 2.0}, {"doppler": 1e-3}]
    + [{"correlation": mm.local_scattering(NET.angles, 16, 10.0)}, {"extras": {"x": torch.ones(2)}}],
    ids=lambda change: next(iter(change)),
)
def test_a_rule_may_change_only_the_pilots_and_clusters_of_its_network(change):
    with pytest.raises(ValueError, match=f"differs in .*{next(iter(change))}"):
        mm.compare(NET, {"mine": (P, P, NET.replace(**change))}, combiner="mf")


@pytest.mark.parametrize("part", ["front_end", "transmitter"])
def test_perfect_csi_includes_the_gain_and_phase_of_own_hardware(part):
    net, factor = mm.hex_network(2, 3, 32, 2, num_cells=3), 0.89 * complex(math.cos(0.3), math.sin(0.3))
    p = mm.channel_inversion(net, 5.0)
    behind = mm.LinkSimulator(None, 6, perfect_csi=True, **{part: lambda x: factor * x}).evaluate(net, p, p)
    weaker = p * (abs(factor) ** 2 if part == "transmitter" else 1)
    close(behind.rate.mean, mm.LinkSimulator(None, 6, perfect_csi=True).evaluate(net, weaker, weaker).rate.mean, 0.003)


def test_the_watts_of_antennas_and_of_the_users_who_exist():
    net = silenced(*small())[0]
    use = mm.Consumption(station_watts=0.825, antenna_watts=0.2, user_watts=0.5, watts_per_gbps=0)
    result = mm.compare(net, {"mine": (0.1, 0.1)}, "max-min", consumption=use, budget=mm.Budget(peak_watts=1.0))
    watts = 5 * 0.1 / 0.4 + 3 * (0.825 + 6 * 0.2) + 5 * 0.5
    close(result.metrics["bits_per_joule"], 20e6 * result.se.sum() / watts)
    assert "0.2 W for each antenna" in repr(result)


def test_a_user_divides_by_the_conjugate_of_the_tables_gain():
    turned = mm.DownlinkSimulator(lambda estimate, _: 1j * estimate.served_channels, 2, statistics_blocks=200)
    assert turned.evaluate(NET, P, P, P, 2).ber.mean < 0.1


def test_the_search_and_the_sweep_take_a_normalization_and_name_it(tmp_path, capsys):
    found = mm.optimize_power(NET, combiner="mf", direction="downlink", normalization="mean")
    layer = mm.DownlinkSE("mf", normalization="mean")
    close(found.se, layer(NET, found.pilot_power, found.pilot_power, found.payload_power))
    assert 'normalization="mean"' in repr(found)
    options = ["--direction", "downlink", "--combiner", "mf", "--normalization", "mean", "--num_drops", 2]
    assert mmimo("evaluate", *SMALL, *options, "--out", tmp_path) == 0
    assert 'normalization="mean"' in capsys.readouterr().out
    with pytest.raises(ValueError, match="normalization applies only to the downlink"):
        mm.optimize_power(NET, normalization="mean")
    with pytest.raises(ValueError, match="normalization has no effect"):
        mm.optimize_power(NET, direction="downlink", train_on=layer, normalization="block")


def test_a_gain_over_almost_nothing_is_no_percentage():
    shown = [for_table(Interval(*x), "+.1%") for x in ((68.455, 5899.741), (68.0, 2.0), (0.5, 0.1), (-0.99, 0.05))]
    assert shown == ["n/a", "×69 ± 2", "+50.0% ± 10.0%", "-99.0% ± 5.0%"]


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.untyped_storage().nbytes() // 8)
        return result


def test_cell_free_closed_forms_keep_their_memory_bound():
    net, p, tau = small_cell_free(stations=40, users=50, share=1.0)
    for layer, powers in (
        (lambda **bound: mm.DownlinkSE("mf", normalization="mean", **bound), (p, tau, tau)),
        (lambda **bound: mm.ExactSE("mf", bound="uatf", lsfd="none", **bound), (p, tau)),
    ):
        with Largest() as largest:
            bounded = layer(memory_gb=1e-3)(net, *powers)
        assert largest.entries < 40 * 50 * 50 / 10
        close(bounded, layer()(net, *powers))
    close(bounded, layer().moments(net, p, tau).uplink_se(tau))
    with pytest.warns(UserWarning, match="cannot be split"):
        mm.ExactSE("mf", bound="uatf", lsfd="optimal", memory_gb=0.01)(*small_cell_free(0, 30, 170, share=1.0))


def test_absurd_sizes_and_targets():
    with pytest.raises(ValueError, match="over the limit"):
        mm.cell_free_network(4096, 4096, 10, 64)
    with pytest.warns(RuntimeWarning, match="targets cannot be met"):
        mm.optimize_power(NET, "sum", combiner="mf", direction="downlink", target_se=2000.0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("default", "dtype"), [(torch.float64, torch.float32), (torch.float32, torch.float64)])
@pytest.mark.parametrize("slow", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_precision_follows_the_inputs_whatever_the_default(default, dtype, slow):
    torch.set_default_dtype(default)
    try:
        for case in cases():
            if not case.tolerance and (slow or case.name == "DataAidedReceiver, i.i.d."):
                net, power = case.inputs()
                assert case.work(net.to(dtype), power.to(dtype)).dtype == dtype, case.name
    finally:
        torch.set_default_dtype(torch.float32)


def trainer(**options):
    import lightning

    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return lightning.Trainer(accelerator="cpu", max_epochs=-1, limit_val_batches=0, **quiet | options)


def link():
    return mm.LinkSimulator(mm.DataAidedReceiver(4, 1, learn=True))


@pytest.mark.filterwarnings("ignore")
def test_numpy_scalars_leave_a_checkpoint_that_loads(tmp_path):
    jobs = [LinkTraining(link(), NET, powers=x, num_steps=1) for x in (np.float64(5), np.int64(5), np.array([0, 5]))]
    jobs.append(PolicyTraining(policy := mm.PowerPolicy(np.str_("sum"), num_rounds=1), NET, num_steps=1))
    for job in jobs:
        job.learning_rate = np.float32(0.02)
        (own := trainer()).fit(job)
        own.save_checkpoint(tmp_path / "a.ckpt")
        torch.load(tmp_path / "a.ckpt", weights_only=True)
        part = {"link": link()} if isinstance(job, LinkTraining) else {"policy": policy}
        close(*(torch.stack(one(NET)) for one in (type(job).load_from_checkpoint(tmp_path / "a.ckpt", **part), job)))
    old = LinkTraining.load_from_checkpoint(DATA / "format7_runs" / "numpy_scalars.ckpt", link=link())
    assert old.powers == 5 and old.learning_rate == pytest.approx(0.02)
    more = LinkTraining(link(), NET, num_steps=2)
    trainer().fit(more, ckpt_path=DATA / "format7_runs" / "numpy_scalars.ckpt")
    assert more.powers == 5


class Mixed(mm.Combiner):
    def __init__(self):
        super().__init__()
        self.size, self.matrix = torch.nn.Parameter(torch.ones(())), torch.nn.Parameter(torch.eye(16) + 0j)

    def forward(self, estimate, payload_power):
        return self.size * self.matrix @ estimate.served_channels


@pytest.mark.filterwarnings("ignore")
def test_real_and_complex_weights_go_to_float64_together_or_are_named():
    job = LinkTraining(mm.LinkSimulator(Mixed()), NET, num_steps=1)
    trainer(precision="64-true").fit(job)
    assert job.link.receiver.combiner.matrix.dtype == torch.complex128
    with pytest.raises(TypeError, match="matrix .*complex128"):
        mm.LinkSimulator(Mixed()).double()(NET, 1.0, 1.0, seed=0)


@pytest.mark.filterwarnings("ignore")
def test_a_logger_of_the_users_gets_the_settings(tmp_path):
    from lightning.pytorch.loggers import TensorBoardLogger

    for name, job in {"batch_size": LinkTraining(link(), NET, num_steps=1), "combiner": PowerOptimization(NET)}.items():
        trainer(logger=(logger := TensorBoardLogger(tmp_path, name)), max_steps=1).fit(job)
        logged = EventAccumulator(logger.log_dir).Reload().PluginTagToContent("hparams")
        assert name.encode() in logged["_hparams_/session_start_info"]


@pytest.mark.slow
def test_what_reports_and_commands_say(tmp_path, capsys):
    assert "tensor" not in (text := repr(mm.LinkSimulator().evaluate(NET, P, P, 3))) and "bit/s/Hz" in text
    assert "layout is cell-free" in refusal(capsys, "learned-receiver", "--layout", "cell-free")
    options = ["--objective", "energy-efficiency", "--peak_watts", 0.1, 0.2, "--gain_at_1m_db", 60, "--num_drops", 1]
    assert mmimo("power-opt", *SMALL, *options, "--consumption", "antenna_watts=0.2", "--out", tmp_path) == 0
    assert "energy efficiency in bit/J" in (table := capsys.readouterr().out) and "0.2 W for each antenna" in table


@pytest.mark.slow
def test_a_policy_for_the_energy_efficiency_opens_and_beats_an_untrained_one():
    policy = mm.PowerPolicy.load(DATA / "format8" / "policy" / "policy.pt")
    net, options = mm.cell_free_network(9, 4, 4, 2, 4, side=300.0, spread_deg=None), policy._options
    rules = {"policy": policy, "untrained": mm.PowerPolicy(**options, num_rounds=3, width=8)}
    found = mm.compare(net, rules, **options)
    assert policy.consumption.antenna_watts == 0.2 and found.gain_over("untrained").mean > 0.1
    assert found.gain_over("Dinkelbach's method").mean > -0.02


def test_a_row_of_check_that_raises_fails_alone(capsys):
    first, second, third = list(cases())[:3]
    broken = second._replace(work=lambda net, power: power.numpy(1, 2))
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(ValueError, match=f"fails in: {second.name}\\. Do not"),
    ):
        check_device(torch.device("cpu"), chosen=[first, broken, third])
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].endswith("ok") and "FAILS with TypeError" in lines[2] and lines[3].endswith("ok")
