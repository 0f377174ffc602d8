"""What an earlier release stored must open, and mean the same."""

import shutil

import numpy as np
import pytest
import torch

import mmimo_torch as mm
from tests.commands.jobs import mmimo, results
from tests.files import samples
from tests.helpers import DATA, SIGMAS, book_network, close, reference, trained_alike

pytestmark = pytest.mark.stored
STORED = DATA / "format1"


def test_a_network_a_policy_and_a_receiver():
    net, known = mm.load_network(STORED / "interrupted" / "network.npz"), reference("format1/outputs")
    close(samples.se(net), samples.se(samples.NET))
    assert net.labels.cells == tuple(samples.STATIONS)
    close(torch.stack(mm.PowerPolicy.load(STORED / "policy.pt")(net)), known["powers"], rtol=1e-4)
    estimate = mm.MMSEEstimator()(known["pilot_signal"], net.to(torch.float32), 0.1)
    for name in ("format1", "format3", "format6"):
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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["sweep", "polishing", "cell_free", "max_min", "sum", "targets", "downlink", "hardware"]
)
@pytest.mark.slow
def test_a_search_of_660a023_opens_and_resumes_to_its_result(name, tmp_path):
    stored = DATA / "format4_runs" / name
    shutil.copytree(stored / "interrupted", tmp_path, dirs_exist_ok=True)
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    points = [path.parent.relative_to(stored / "finished") for path in (stored / "finished").rglob("result.npz")]
    assert len(points) == (3 if name == "sweep" else 1)
    for point in points:
        now, then = (mm.load_result(folder / point) for folder in (tmp_path, stored / "finished"))
        assert now.baselines.keys() >= then.baselines.keys()
        # Those may be scored on other blocks.
        close(now.objective, then.objective, rtol=0.03 if name in ("polishing", "cell_free", "hardware") else 5e-4)


@pytest.mark.parametrize(("name", "command"), [("policy", "train-policy"), ("receiver", "learned-receiver")])
@pytest.mark.slow
def test_training_of_660a023_resumes_to_the_same_weights(name, command, tmp_path):
    shutil.copytree(DATA / "format4_runs" / name / "interrupted", tmp_path, dirs_exist_ok=True)
    assert mmimo(command, "--resume", tmp_path, "--quiet") == 0
    now, then = (torch.load(x / f"{name}.pt")["weights"] for x in (tmp_path, DATA / "format4_runs" / name / "finished"))
    trained_alike(now, then)


def test_a_correlated_network_and_a_policy_trained_under_correlation():
    policy = mm.PowerPolicy.load(DATA / "format4_runs" / "policy" / "finished" / "policy.pt")
    close(
        torch.stack(policy(mm.square_network(1, 1, 8, seed=3))),
        reference("format4_runs/policy/outputs")["powers"],
        1e-4,
    )
    close(
        mm.load_network(DATA / "format4_runs" / "correlated_network.npz").correlation,
        mm.square_network(1, 1, 2).correlation,
    )


def test_a_network_and_a_result_with_extras():
    net, result = mm.load_network(DATA / "format5" / "network.npz"), mm.load_result(DATA / "format5" / "finished")
    for one in (net, result.network):
        close(one.extras["speed"], torch.arange(12).reshape(2, 3, 2))
        close(one.angles, mm.hex_network(2, 1, 8, 2, num_cells=3).angles)
    close(result.se, mm.ExactSE()(net, result.pilot_power, result.payload_power), 1e-6)


def test_a_network_and_a_result_with_a_line_of_sight_and_a_doppler():
    net, result = mm.load_network(DATA / "format6" / "network.npz"), mm.load_result(DATA / "format6" / "moving")
    for one in (net, result.network[0]):
        close(one.line_of_sight, mm.hex_network(2, 1, 8, num_cells=3, k_factor=2.0).line_of_sight)
        close(one.doppler, torch.linspace(0, 1e-3, 6, dtype=torch.float64).reshape(3, 2))
    se, error, _ = mm.MonteCarloSE(num_blocks=50).estimate(net, result.pilot_power, result.payload_power)
    assert ((se - result.se).abs() < SIGMAS * 2**0.5 * error).all()


def test_a_distributed_downlink_opens_and_resumes(tmp_path):
    shutil.copytree(DATA / "format6" / "interrupted", tmp_path, dirs_exist_ok=True)
    assert mmimo("power-opt", "--resume", tmp_path, "--quiet") == 0
    now, then = (mm.load_result(folder) for folder in (tmp_path, DATA / "format6" / "finished"))
    close(now.objective, then.objective, 0.03)
    assert then.payload_power.shape == then.network.gains.shape
    close(then.baselines["equal shares"].payload_power.sum(-1), torch.full((1, 6, 1), 0.2), 1e-6)


def test_a_network_without_the_new_properties_is_written_in_its_old_format(tmp_path):
    cells = mm.hex_network(1, 1, 2, num_cells=3)
    for version, net in {1: cells, 2: book_network("samples")[0], 4: cells.replace(doppler=1e-4)}.items():
        mm.save_network(net, tmp_path / f"{version}.npz")
        with np.load(tmp_path / f"{version}.npz") as file:
            assert file["format_version"] == version


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["format6_runs/fair", "format6_runs/in_sight", "format6_runs/targets", "format7/efficiency"]
)
@pytest.mark.slow
def test_a_later_search_opens_and_resumes_with_the_same_rivals_on_every_drop(name, tmp_path):
    shutil.copytree(DATA / name / "interrupted", tmp_path / "resumed")
    assert mmimo("power-opt", "--resume", tmp_path / "resumed", "--quiet") == 0
    assert (
        mmimo("power-opt", "--config", tmp_path / "resumed" / "config.yaml", "--quiet", "--out", tmp_path / "new") == 0
    )
    now, new, then = map(mm.load_result, (tmp_path / "resumed", tmp_path / "new", DATA / name / "finished"))
    close(now.objective, then.objective, 0.05 if "in_sight" in name else 2e-3)  # That one was scored on blocks.
    close(now.network.gains, then.network.gains, 1e-5)
    assert now.baselines.keys() >= then.baselines.keys()
    if "in_sight" in name:
        close(now.network.line_of_sight, then.network.line_of_sight, 1e-4, 1e-6)
        assert (new.objective > now.objective).all()  # A new run has the phases that the release left out.
    for label, one in new.baselines.items() if "in_sight" not in name else ():
        close(now.baselines[label].objective, one.objective, 2e-3)


def test_clusters_by_rule_an_efficiency_and_a_policy_on_the_links(tmp_path):
    stored = DATA / "format7"
    net, result = mm.load_network(stored / "network.npz"), mm.load_result(stored / "efficiency" / "finished")
    assert net.clusters_by_rule and not mm.load_network(DATA / "format4" / "network.npz").clusters_by_rule
    close(
        mm.PowerPolicy.load(stored / "policy" / "finished" / "policy.pt")(net),
        reference("format7/outputs")["powers"],
        1e-4,
        1e-9,
    )
    for one in (result, *result.baselines.values()):
        close(one.se, mm.DownlinkSE("mf", distributed=True)(one.network, 0.1, 0.1, one.payload_power), 1e-6)
        close(one.objective, one.metrics["bits_per_joule"])
    shutil.copytree(stored / "policy" / "interrupted", tmp_path, dirs_exist_ok=True)
    assert mmimo("train-policy", "--resume", tmp_path, "--quiet") == 0
    now, then = (torch.load(folder / "policy.pt")["weights"] for folder in (tmp_path, stored / "policy" / "finished"))
    trained_alike(now, then)
