"""Axes that are no samples of one fading: drops, paths, unused subcarriers and other users' bands. And their order."""

import numpy as np
import pytest
import torch
from scipy.io import savemat

import mmimo_torch as mm
from tests.commands.jobs import mmimo, results
from tests.helpers import DATA, close

pytestmark = pytest.mark.filterwarnings("error")
FILES, USUAL = DATA / "wideband", {"num_pilots": 4, "noise_dbm": -94}
GRID, SIONNA = "time,user,antenna,subcarrier", "station,antenna,user,user_antenna,time,subcarrier"


def fading(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def opened(folder, values, axes=GRID, **options):
    np.save(folder / "h.npy", values)
    return mm.load_network(folder / "h.npy", axes=axes, **USUAL | options)


def test_drops_with_subcarriers_are_each_drop_alone(tmp_path):
    net = mm.load_network(FILES / "1_drops.npy", axes=f"drop,{SIONNA}", num_pilots=3, noise_power=4e-13)
    close(mm.MonteCarloSE()(net, 0.1, 0.1).sum(-1).mean(), 3.08, 0.01)
    alone = opened(tmp_path, np.load(FILES / "1_drops.npy")[5], SIONNA)
    close(net.gains[5], alone.gains, 1e-6)
    close(net.correlation[5], alone.correlation, atol=1e-5)
    with pytest.warns(UserWarning, match='call that axis "drop"'):
        mm.load_network(FILES / "1_drops.npy", axes=f"sample,{SIONNA}", num_pilots=3, noise_power=4e-13)


def test_fading_that_all_antennas_share_is_not_taken_for_drops(tmp_path):
    opened(tmp_path, 1e-5 * fading(40, 6, 1) * fading(6, 8, seed=1), "sample,user,antenna")
    opened(tmp_path, 1e-5 * fading(40, 6, 1), "sample,user,antenna")


def test_users_on_combs_or_on_unequal_bands(tmp_path):
    close(mm.load_network(FILES / "2_combs.npy", axes=GRID, **USUAL).gains, torch.full((1, 1, 4), 1e-10), 0.06)
    h, bands = 1e-5 * fading(10, 3, 4, 40), [slice(0, 2), slice(2, 12), slice(12, 40)]
    h[:, :, 1] += h[:, :, 0]
    sounded = np.zeros_like(h)
    for user, band in enumerate(bands):
        sounded[:, user, :, band] = h[:, user, :, band]
    net = opened(tmp_path, sounded)
    for user, band in enumerate(bands):
        alone = mm.Network.from_channels(
            torch.from_numpy(h[:, user, :, band]).mT.reshape(-1, 1, 1, 1, 4), torch.zeros(1, 1, dtype=torch.long)
        )
        close(net.gains[..., user], alone.gains[..., 0])
        close(net.correlation[:, :, user], alone.correlation[:, :, 0], atol=1e-9)
    with pytest.warns(UserWarning, match='call that axis "subcarrier"'):
        opened(tmp_path, sounded, "time,user,antenna,sample")
    with pytest.warns(UserWarning, match="set the others to exactly 0"):
        opened(tmp_path, (sounded + 1e-2 * h)[:, 1:, :, 2:])


@pytest.mark.parametrize("used", [[*range(1, 29), *range(36, 64)], ["1-28", "36-63"], "1-28,36-63"])
def test_unused_subcarriers_are_named_and_can_be_left_out(used):
    with pytest.warns(UserWarning, match="Subcarriers 0, 29-35 .* such as 1-28, 36-63"):
        mm.load_network(FILES / "3_unused.npy", axes=GRID, **USUAL)
    net = mm.load_network(FILES / "3_unused.npy", axes=GRID, subcarriers=used, **USUAL)
    close(net.gains, torch.full((1, 1, 3), 1e-10), 0.05)


def test_guards_that_hold_noise(tmp_path):
    h, used = 1e-5 * fading(5, 3, 4, 64), np.arange(64) >= 28
    h[..., ~used] *= 10 ** (-25 / 20)
    with pytest.warns(UserWarning, match="Subcarriers 0-27"):
        opened(tmp_path, h)
    close(opened(tmp_path, h, subcarriers=used).gains[0, 0], (abs(h[..., used]) ** 2).mean((0, 2, 3)))
    for given, words in [([64], "file has 64"), ([-1], "whole numbers"), ([], "whole numbers"), ([1.5], "whole")]:
        with pytest.raises(ValueError, match=words):
            opened(tmp_path, h, subcarriers=given)
    with pytest.raises(ValueError, match='calls "subcarrier"'):
        opened(tmp_path, h, "time,user,antenna,sample", subcarriers=[1])


@pytest.mark.parametrize("word", ["path", "delay"])
def test_paths_are_summed(word, tmp_path):
    net, a = (
        mm.load_network(FILES / "4_paths.npy", axes=f"station,antenna,user,{word}", **USUAL),
        np.load(FILES / "4_paths.npy"),
    )
    close(net.gains, torch.full((1, 1, 3), 2e-11), 0.05)
    close(
        net.correlation[0, 0] * net.gains[0, 0, :, None, None],
        np.einsum("mup,nup->umn", a[0], a[0].conj()),
        1e-5,
        1e-17,
    )
    close(opened(tmp_path, np.stack([a, 1j * a]), f"time,station,antenna,user,{word}").gains, net.gains)
    powers = (abs(a) ** 2).mean(1)
    close(opened(tmp_path, powers, f"station,user,{word}", unit="linear", num_antennas=4).gains, net.gains, 1e-6)


def cells(parts):
    array = np.empty((1, len(parts)), object)
    array[0, :] = list(parts)
    return array


@pytest.mark.slow
def test_each_cell_of_a_known_variable_is_a_setup(tmp_path):
    net = mm.load_network(FILES / "5_setups.mat", cell_free=True, num_antennas=2, num_pilots=3, noise_power=1)
    assert net.gains.shape == (3, 20, 1, 6)
    known = mm.square_network(2, 1, 3, 3)  # As many setups as antennas
    levels, matrices = 10 * known.gains.log10().permute(0, 3, 2, 1), known.correlation.permute(0, 4, 5, 3, 2, 1)
    savemat(tmp_path / "a.mat", {"channelGaindB": cells(levels.numpy()), "R": cells(matrices.numpy())})
    for axes in ({}, {"axes": "drop,user,cell,station"}):
        net = mm.load_network(tmp_path / "a.mat", **USUAL, **axes)
        close(net.gains, known.gains)
        close(net.correlation, known.correlation, atol=1e-9)
    savemat(tmp_path / "b.mat", {"beta": cells(-90 - 9 * np.random.default_rng(0).random((3, 5, 4)))})
    with pytest.warns(UserWarning, match='set axes to "drop,station,user"'):
        mm.load_network(tmp_path / "b.mat", axes="station,user,drop", unit="db", num_antennas=2, **USUAL)


def test_hdf5_from_matlab_names_the_order_that_fits():
    options = USUAL | {"variable": "re,im", "num_antennas": 16}
    with pytest.raises(ValueError, match='C order.*set axes to "antenna,user,sample"'):
        mm.load_network(FILES / "6_columns.h5", axes="sample,user,antenna", **options)
    with pytest.warns(UserWarning, match="samples for 60"), pytest.warns(UserWarning, match="h5write"):
        mm.load_network(FILES / "6_columns.h5", axes="sample,user,antenna", **options | {"num_antennas": None})
    assert mm.load_network(FILES / "6_columns.h5", axes="antenna,user,sample", **options).num_antennas == 16


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("name", "options", "drops"),
    [
        ("1_drops.npy", ["--axes", f"drop,{SIONNA}"], 8),
        ("2_combs.npy", ["--axes", GRID], 1),
        ("3_unused.npy", ["--axes", GRID, "--subcarriers", "1-28", "36-63"], 1),
        ("4_paths.npy", ["--axes", "station,antenna,user,path"], 1),
    ],
)
def test_a_search_runs_on_each_and_again_from_its_config(name, options, drops, tmp_path):
    usual = ["--num_pilots", 4, "--noise_dbm", -94, "--quiet"]
    assert mmimo("power-opt", "--network", FILES / name, *options, *usual, "--out", tmp_path / "a") == 0
    assert mmimo("power-opt", "--config", tmp_path / "a" / "config.yaml", "--quiet", "--out", tmp_path / "b") == 0
    first, second = (results(tmp_path / run)["per_drop"]["optimised"]["objective"] for run in "ab")
    assert len(first) == drops and min(first) > 0
    close(first, second, 1e-6)
