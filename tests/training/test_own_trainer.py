"""The Lightning modules under a Trainer that we did not set up."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader

import mmimo_torch as mm
from mmimo_torch.training import LinkTraining, PolicyTraining, PowerOptimization
from tests.helpers import close, small

pytestmark = pytest.mark.filterwarnings("ignore")


def trainer(**settings):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(accelerator="cpu", **quiet | settings)


def drops(count, seed):
    return mm.hex_network(2, 1, 8, count, seed, num_cells=3, coherence_symbols=30)


@pytest.mark.slow
def test_power_optimization_gives_the_result_of_optimize_power(tmp_path):
    net = drops(3, 0)
    module, keeper = (
        PowerOptimization(net, "sum", combiner="mf"),
        ModelCheckpoint(tmp_path, monitor="objective", mode="max"),
    )
    own = trainer(
        max_steps=500, logger=CSVLogger(tmp_path), callbacks=[keeper], enable_checkpointing=True, log_every_n_steps=1
    )
    own.fit(module)
    assert 0 < own.global_step < 500 and keeper.best_model_path
    close(module.result().payload_power, mm.optimize_power(net, "sum", combiner="mf").payload_power)
    assert "best_baseline" in next(tmp_path.rglob("metrics.csv")).read_text()


@pytest.mark.slow
def test_power_optimization_that_is_cut_short_says_so_and_resumes(tmp_path):
    net = drops(5, 0)
    first, second = (PowerOptimization(net, "max-min", chunk_size=2) for _ in range(2))
    own = trainer(max_steps=2)
    own.fit(first)
    with pytest.warns(RuntimeWarning, match="did not converge on 5 of 5"):
        early = first.result()
    close(early.se, mm.ExactSE()(net, early.pilot_power, early.payload_power))
    own.save_checkpoint(tmp_path / "a.ckpt")
    trainer(max_epochs=-1).fit(second, ckpt_path=tmp_path / "a.ckpt")
    close(second.result().se, mm.optimize_power(net, "max-min", chunk_size=2).se)


def test_training_keeps_its_steps_and_accumulates_different_batches():
    seeds = []
    module = PolicyTraining(
        mm.PowerPolicy(num_rounds=1), lambda n, seed: seeds.append(seed) or drops(n, seed), num_steps=4
    )
    own = trainer(accumulate_grad_batches=3, callbacks=[EarlyStopping("validation/objective", mode="max")])
    own.fit(module)
    assert own.global_step == 4 and len(set(seeds)) == 4 * 3 + 1  # One is the validation's.


@pytest.mark.parametrize(
    "settings",
    [
        *({"precision": name} for name in ("32-true", "64-true", "bf16-mixed", "bf16-true")),
        {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=8))},
        {"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value", "accumulate_grad_batches": 2},
    ],
)
@pytest.mark.one_in(5)
def test_any_link_trains_in_any_precision(settings):
    pilots = torch.nn.Parameter(torch.eye(2, dtype=torch.complex64) + 0.3j)
    link = mm.LinkSimulator(mm.LearnedReceiver(num_rounds=1), pilot_book=pilots)
    before = [weight.detach().clone() for weight in (pilots, link.receiver.after[0][-1].weight)]
    trainer(max_steps=3, **settings).fit(LinkTraining(link, drops, powers=(-5, 5)))
    for weight, old in zip((pilots, link.receiver.after[0][-1].weight), before, strict=True):
        assert 0 < (weight - old).abs().max() < 0.1


@pytest.mark.slow
def test_the_learning_rate_decays_to_min_steps():
    rates, module = [], PolicyTraining(mm.PowerPolicy(num_rounds=1), drops(1, 0), num_steps=4)
    watch = LambdaCallback(on_train_batch_end=lambda own, *_: rates.append(own.optimizers[0].param_groups[0]["lr"]))
    trainer(min_steps=110, callbacks=[watch]).fit(module)
    assert len(rates) == 110 and rates[6:] == sorted(rates[6:], reverse=True) and 0 < rates[-1] < 1e-3 * max(rates)


def test_a_dataloader_batches_networks():
    net = small(correlated=True, drops=(5,))[0]
    batches = list(DataLoader(net, batch_size=2))
    assert [len(batch) for batch in batches] == [2, 2, 1]
    close(*(mm.MonteCarloSE(num_blocks=2)(one, 1.0, 1.0) for one in (batches[1], net[2:4])))
    with pytest.raises(ValueError, match="must share num_antennas"):
        next(iter(DataLoader([small()[0], small(antennas=3)[0]], batch_size=2)))
    own = trainer(max_epochs=2)
    own.fit(PolicyTraining(mm.PowerPolicy(num_rounds=1)), DataLoader(drops(6, 0), batch_size=2))
    assert own.global_step == 6
