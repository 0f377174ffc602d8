"""Files as people save them, and samples that contradict the model which is fitted to them."""

import io
import warnings

import h5py
import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import mmimo_torch as mm
from tests.commands.jobs import mmimo, results
from tests.files.samples import save_v73
from tests.helpers import DATA, close

CASES = DATA / "cases"
SAMPLES = {"axes": "sample,user,antenna", "num_pilots": 3}
GAINS = {"unit": "linear", "num_antennas": 2, "num_pilots": 4, "cell_free": True}


def test_restating_the_axes_changes_nothing():
    plain, restated = (mm.load_network(CASES / "1_moving.npz", **x) for x in ({}, {"axes": "station,cell,user"}))
    p = mm.channel_inversion(plain)
    close(*(mm.MonteCarloSE(num_blocks=20)(net, p, p) for net in (plain, restated)))
    assert restated.doppler is not None and restated.line_of_sight is not None


@pytest.mark.slow
def test_variables_with_our_own_names_are_read_or_named(tmp_path):
    net = mm.load_network(CASES / "2_named.mat", unit="linear")
    close(mm.MonteCarloSE(num_blocks=2000)(net, 0.1, 0.1).sum(), 1.54, 0.02)
    assert mm.load_network(CASES / "2_named.mat", line_of_sight=False).line_of_sight is None
    given = {name: x for name, x in loadmat(CASES / "2_named.mat").items() if name[0] != "_"}
    for change, text in (
        ({"doppler": 50.0}, "doppler .* cannot be the Doppler shift times"),
        ({"line_of_sight": np.ones((3, 5))}, "line_of_sight .* cannot be the line of sight"),
        ({"HMean": np.ones(8)}, r"net.replace\(line_of_sight=m\).* over the root"),
    ):
        savemat(tmp_path / "other.mat", given | change)
        with pytest.warns(UserWarning, match=text):
            mm.load_network(tmp_path / "other.mat")


def test_a_mean_in_the_samples_is_named_and_can_be_fitted(tmp_path):
    with pytest.warns(UserWarning, match="Set line_of_sight to true"):
        mm.load_network(CASES / "3_rician.npy", **SAMPLES)
    samples = torch.from_numpy(np.load(CASES / "3_rician.npy"))[:, None, None]
    with pytest.warns(UserWarning, match="Set line_of_sight to true"):
        mm.Network.from_channels(samples)
    with warnings.catch_warnings(action="error"):
        net = mm.load_network(CASES / "3_rician.npy", line_of_sight=True, **SAMPLES)
        mm.load_network(CASES / "3_rician.npy", line_of_sight=False, **SAMPLES)
        mm.Network.from_channels(mm.RayleighChannel()(mm.square_network(2, 1, 4), 40, seed=0))
    close(mm.DownlinkSE("rzf", 400)(net, 1.0, 1.0, 1.0).sum(), 10.9, 0.02)
    flags = ["--network", CASES / "3_rician.npy", "--axes", SAMPLES["axes"], "--num_pilots", 3, "--line_of_sight"]
    flags += ["--noise_power", 1, "--direction", "downlink", "--combiner", "rzf", "--quiet"]
    assert mmimo("evaluate", *flags, "--power_watts", 1, "--out", tmp_path) == 0
    close(results(tmp_path)["points"][0]["sum_se_per_cell"], 10.9, 0.02)
    with pytest.raises(ValueError, match="needs channel samples"):
        mm.load_network(CASES / "6_sparse.mat", cell_free=True, line_of_sight=True)


def test_users_with_one_channel_are_named():
    with pytest.warns(UserWarning, match=r"independent, and that of users \d and \d is .*EmpiricalSE\(channel="):
        mm.load_network(CASES / "4_twins.npy", **SAMPLES)
    samples = mm.RayleighChannel()(mm.hex_network(2, 1, 4, num_cells=3), 50, seed=0)
    samples[:, :, 1, 1] = 0.3j * samples[:, :, 1, 0]
    with pytest.warns(UserWarning, match="users 2 and 3 is"):
        mm.Network.from_channels(samples)


def save_cells(version, path, cells):
    if version == 7:
        return savemat(path, {"beta": cells})
    save_v73(path, {})
    with h5py.File(path, "r+") as file:
        parts = [file.create_dataset(f"#refs#/{n}", data=cell.T) for n, cell in enumerate(cells.T.flat)]
        references = np.array([part.ref for part in parts], h5py.ref_dtype).reshape(cells.T.shape)
        file.create_dataset("beta", data=references).attrs["MATLAB_class"] = np.bytes_("cell")


@pytest.mark.parametrize("version", [7, 7.3])
@pytest.mark.slow
def test_cells_of_one_shape_are_one_array_and_each_can_be_named(version, tmp_path):
    cells, path = loadmat(CASES / "5_cells.mat")["beta"], tmp_path / "cells.mat"
    save_cells(version, path, cells)
    close(mm.load_network(path, axes="drop,station,user", **GAINS).gains[:, :, 0], np.stack(list(cells.flat)))
    square = np.concatenate([cells, cells[:, ::-1]])
    square[1, 2] = square[1, 2][:, :3]
    save_cells(version, path, square)
    for name, cell in {"beta{2,1}": square[1, 0], "beta{1, 2}": square[0, 1], "beta{6}": square[1, 2]}.items():
        close(mm.load_network(path, variable=name, axes="station,user", **GAINS).gains[:, 0], cell)
    with pytest.raises(ValueError, match=r"unequal shapes.*beta\{1\}"):
        mm.load_network(path, axes="drop,station,user", **GAINS)
    with pytest.raises(ValueError, match="but the file has only"):
        mm.load_network(path, variable="beta{0,1}", axes="station,user", **GAINS)


def test_cells_of_channels():
    cells, axes = loadmat(CASES / "5_cells.mat")["H"], "station,user,antenna,sample"
    net = mm.load_network(CASES / "5_cells.mat", variable="H", axes=axes, cell_free=True, num_pilots=3)
    close(net.gains[:, 0], [[np.mean(abs(cell) ** 2) for cell in row] for row in cells])


def test_a_sparse_serving_matrix_of_version_7_3():
    with h5py.File(CASES / "6_sparse.mat") as file:
        links = zip(file["D/ir"][()].tolist(), np.repeat(range(3), np.diff(file["D/jc"][()].astype(int))), strict=True)
    serving = mm.load_network(CASES / "6_sparse.mat", cell_free=True).serving
    assert sorted(links) == sorted(map(tuple, serving.nonzero().tolist())) and serving.sum() == 10


def test_the_hidden_workspace_holds_no_gains(tmp_path):
    """It is a variable without a name, which SciPy calls __function_workspace__."""
    savemat(buffer := io.BytesIO(), {"w": np.arange(1, 41, dtype=np.uint8), "a": 1.0})
    content = buffer.getvalue().replace(b"\x01\x00\x01\x00w\x00\x00\x00", b"\x01\x00\x00\x00\x00\x00\x00\x00")
    (tmp_path / "handles.mat").write_bytes(content)
    assert "__function_workspace__" in loadmat(tmp_path / "handles.mat")
    with pytest.raises(ValueError, match="has no gains"):
        mm.load_network(tmp_path / "handles.mat", axes="station,user", **GAINS)
