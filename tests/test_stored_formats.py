"""What an earlier release stored must open, and mean the same."""

import shutil

import numpy as np
import torch

import mmimo_torch as mm
from tests.commands.jobs import mmimo, results
from tests.files import samples
from tests.helpers import DATA, SIGMAS, book_network, close, reference

STORED = DATA / "format1"


def test_a_network_a_policy_and_a_receiver():
    net, known = mm.load_network(STORED / "interrupted" / "network.npz"), reference("format1/outputs")
    close(samples.se(net), samples.se(samples.NET))
    assert net.labels.cells == tuple(samples.STATIONS)
    close(torch.stack(mm.PowerPolicy.load(STORED / "policy.pt")(net)), known["powers"], rtol=1e-4)
    estimate = mm.MMSEEstimator()(known["pilot_signal"], net.to(torch.float32), 0.1)
    for name in ("format1", "format3"):
        symbols, noise = mm.LearnedReceiver.load(DATA / name / "receiver.pt")(known["payload_signal"], estimate, 0.1)
        close(symbols, reference(f"{name}/outputs")["symbols"], rtol=1e-3, atol=1e-3)
        close(noise, reference(f"{name}/outputs")["noise"], rtol=1e-3)


def test_a_whole_result():
    result, stored = mm.load_result(DATA / "format3" / "finished"), results(DATA / "format3" / "finished")["per_drop"]
    for label, one in (result.baselines | {"optimised": result}).items():
        close(one.objective, stored[label]["objective"])
        close(one.se, mm.ExactSE()(one.network, one.pilot_power, one.payload_power), rtol=1e-6)


def test_a_cell_free_network_and_its_result():
    net, known = mm.load_network(DATA / "format4" / "network.npz"), book_network("samples")[0]
    assert net.serving.equal(known.serving) and net.pilots.equal(known.pilots)
    close(*(mm.MonteCarloSE("p-mmse", 3)(one, 100.0, 100.0) for one in (net, known)))
    result, stored = mm.load_result(DATA / "format4" / "finished"), results(DATA / "format4" / "finished")["per_drop"]
    close(result.objective, stored["optimised"]["objective"], rtol=1e-6)
    se, error, _ = mm.MonteCarloSE(num_blocks=200).estimate(result.network, result.pilot_power, result.payload_power)
    assert ((se - result.se).abs() < SIGMAS * 2**0.5 * error).all()


def keys(value, above=()):
    inner = value.items() if isinstance(value, dict) else ()
    return {above}.union(*(keys(item, (*above, key)) for key, item in inner))


def test_a_config_and_a_checkpoint_resume_to_results_of_the_same_form(tmp_path):
    shutil.copytree(STORED / "interrupted", tmp_path, dirs_exist_ok=True)
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    now, then = results(tmp_path), results(STORED)
    assert keys(now) >= keys(then)
    close(*(summary["per_drop"]["optimised"]["objective"] for summary in (now, then)), rtol=1e-5)
    with np.load(tmp_path / "powers.npz") as now, np.load(STORED / "powers.npz") as then:
        assert all(now[name].shape == then[name].shape for name in then)
