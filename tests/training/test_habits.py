"""Lightning's habits work, or are refused."""

import lightning
import pytest
import torch
from lightning.pytorch.tuner import Tuner

import mmimo_torch as mm
from mmimo_torch.training import PolicyTraining, PowerOptimization

NET = mm.hex_network(2, 1, 8, 2, num_cells=3, dtype=torch.float32)
pytestmark = pytest.mark.filterwarnings("ignore")


def trainer(folder, **options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(accelerator="cpu", default_root_dir=folder, **quiet, **options)


def job(**options):
    return PolicyTraining(mm.PowerPolicy(num_rounds=1, width=4), NET, **{"num_steps": 6} | options)


def weights(module):
    return torch.nn.utils.parameters_to_vector(module.parameters()).detach()


def test_a_second_job_on_one_trainer_takes_its_own_steps(tmp_path):
    shared, first, second = trainer(tmp_path, max_epochs=-1), job(), job()
    shared.fit(first)
    shared.fit(second)
    assert shared.global_step == 12 and (weights(second) - weights(job())).abs().max() > 1e-3


@pytest.mark.parametrize("make", [job, lambda: PowerOptimization(NET)])
def test_a_trainer_that_has_used_up_its_limit_is_refused(tmp_path, make):
    shared = trainer(tmp_path, max_steps=2)
    shared.fit(make())
    with pytest.raises(ValueError, match="new Trainer"):
        shared.fit(make())


def test_a_changed_learning_rate_holds(tmp_path):
    changed, built = job(), job(learning_rate=1e-5)
    changed.learning_rate = 1e-5
    for one in (changed, built):
        trainer(tmp_path).fit(one)
    assert weights(changed).equal(weights(built))


def test_lr_find_measures_its_own_rates(tmp_path):
    losses = [
        Tuner(trainer(tmp_path))
        .lr_find(job(), min_lr=low, max_lr=10 * low, num_training=12, early_stop_threshold=None)
        .results["loss"]
        for low in (1e-8, 1e-2)
    ]
    assert len(losses[0]) == 12 and abs(losses[1][-1] - losses[0][-1]) > 0.01


def test_more_steps_after_a_resume_train_on(tmp_path):
    (first := trainer(tmp_path)).fit(short := job())
    first.save_checkpoint(tmp_path / "a.ckpt")
    (second := trainer(tmp_path)).fit(longer := job(num_steps=12), ckpt_path=tmp_path / "a.ckpt")
    assert second.global_step == 12 and (weights(longer) - weights(short)).abs().max() > 1e-3
