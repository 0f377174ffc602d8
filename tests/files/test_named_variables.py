"""Variables that are taken by their names, and files that hold something else than they seem to."""

import pytest

import mmimo_torch as mm
from tests.commands.jobs import mmimo
from tests.helpers import DATA, close

CASES = DATA / "cell_free_cases"
OPTIONS = {"variable": "beta", "axes": "drop,station,user", "unit": "linear", "cell_free": True}
OPTIONS |= {"num_antennas": 2, "num_pilots": 3, "noise_power": 1e-13}


def test_unread_pilots_and_clusters_are_named_with_their_options():
    with pytest.warns(UserWarning) as caught:
        mm.load_network(CASES / "dataset.npz", **OPTIONS)
    text = " ".join(str(one.message) for one in caught)
    assert "Set pilot_variable to pilot" in text and "Set serving_variable to A" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "named"), [("dataset", {"pilot_variable": "pilot", "serving_variable": "A"}), ("renamed", {})]
)
def test_a_files_own_pilots_and_clusters(name, named):
    net = mm.load_network(CASES / f"{name}.npz", **OPTIONS, **named)[0]
    close(mm.MonteCarloSE(num_blocks=500)(net, 0.1, 0.1).sum(), 19.0, rtol=0.01)


def test_a_number_named_d_is_no_serving_matrix():
    options = {"variable": "BETAA", "axes": "station,user", "num_antennas": 1, "num_pilots": 4, "noise_power": 6e-13}
    assert mm.load_network(CASES / "workspace.mat", **OPTIONS | options).serving.all()


def test_copies_of_one_channel_are_no_unseen_samples(tmp_path, capsys):
    job = ["--network", CASES / "frozen.npy", "--axes", "time,station,user,antenna", "--num_pilots", 2]
    assert mmimo("power-opt", *job, "--max_iterations", 2, "--quiet", "--out", tmp_path) == 0
    assert "independent" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["complex_short", "complex_long"])
def test_a_table_holds_no_complex_numbers(name):
    with pytest.raises(ValueError, match=r"complex number.*\.npz"):
        mm.load_network(CASES / f"{name}.csv", num_antennas=2)


def test_a_blank_cell_leaves_figures_and_names(tmp_path, capsys):
    options = ["--cell_free", "--unit", "db", "--num_antennas", 2, "--noise_dbm", -94, "--out", tmp_path]
    assert mmimo("inspect", CASES / "blank.csv", *options) == 0
    first_station = (CASES / "blank.csv").read_text().splitlines()[0].split(",")[1]
    text = capsys.readouterr().out
    assert "nan" not in text and first_station in text


@pytest.mark.parametrize(
    ("axes", "text"),
    [
        ("station,user", "station,a,b\nAP1,1,2\nAP2,3,4\nTotal,4,6"),
        ("user,station", "user,AP1,AP2,Total\na,1,3,4\nb,2,4,6"),
    ],
)
def test_a_total_is_no_base_station(axes, text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    options = {"cell_free": True, "unit": "linear", "num_antennas": 1, "num_pilots": 2, "axes": axes}
    with pytest.raises(ValueError, match="'Total' looks like a summary"):
        mm.load_network(tmp_path / "a.csv", **options)
    assert mm.load_network(tmp_path / "a.csv", **options, ignore_columns=["Total"]).num_stations == 2
