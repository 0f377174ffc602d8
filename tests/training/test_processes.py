import time

import pytest
import torch

import mmimo_torch as mm
from mmimo_torch.training.learner import Learner
from tests.commands.jobs import SMALL, mmimo, refusal, results, start
from tests.helpers import close

JOB = [*SMALL, "--num_drops", 3, "--chunk_size", 2, "--objective", "max-min", "--device", "cpu"]
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert mmimo("power-opt", *JOB, "--out", folder) == 0
    return results(folder)


def test_two_ranks_give_the_results_of_one(unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")  # One task must start the second rank itself.
    process = start("power_opt", *JOB, "--devices", 2, "--out", tmp_path)
    assert process.communicate()[0].count("Results are in") == 1 and process.returncode == 0
    for name, figures in results(tmp_path)["per_drop"].items():
        close([*figures.values()], [*unbroken["per_drop"][name].values()], rtol=1e-5)


def test_a_killed_run_resumes_to_the_numbers_of_an_unbroken_one_in_another_process(unbroken, tmp_path, capsys):
    with start("power_opt", *JOB, "--checkpoint_seconds", 0, "--out", tmp_path) as process:
        while not (tmp_path / "checkpoint.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    checkpoint = torch.load(tmp_path / "checkpoint.ckpt", weights_only=True)
    assert checkpoint["format_version"] == 5 and not checkpoint["state_dict"]["converged"].all()
    assert "the interrupted run has max-min" in refusal(capsys, "power-opt", "--resume", tmp_path, "--objective", "sum")
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    assert results(tmp_path) == unbroken


def test_training_resumes_exactly_and_a_second_rank_brings_other_data(tmp_path, monkeypatch):
    job = [*SMALL, "--num_steps", 6, "--num_rounds", 1, "--snr_db", 0, "--test_drops", 2, "--device", "cpu"]
    step = Learner.training_step

    def interrupted(self, *arguments):
        if self.global_step == 3:
            raise KeyboardInterrupt
        return step(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Learner, "training_step", interrupted)
        assert mmimo("learned-receiver", *job, "--checkpoint_seconds", 0, "--out", tmp_path / "resumed") == 130
    with start("learned_receiver", *job, "--devices", 2, "--out", tmp_path / "two") as process:
        assert mmimo("learned-receiver", "--resume", tmp_path / "resumed") == 0
        assert mmimo("learned-receiver", *job, "--out", tmp_path / "one") == 0
        process.communicate()
    one, resumed, two = (
        torch.nn.utils.parameters_to_vector(mm.LearnedReceiver.load(tmp_path / name / "receiver.pt").parameters())
        for name in ("one", "resumed", "two")
    )
    # Ranks with the same data would average equal gradients, and end where one rank does.
    assert resumed.equal(one) and (two - one).abs().max() > 1e-3
