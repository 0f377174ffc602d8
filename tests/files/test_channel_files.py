"""Channels as ray tracers and sounders save them. The made-up files mostly hold right_channels.npy."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import mmimo_torch as mm
from tests.commands.jobs import mmimo, refusal, results
from tests.helpers import DATA, close

FILES = DATA / "channel_files"
RIGHT = np.load(FILES / "right_channels.npy")
AXES = "station,user,antenna,sample"
LACKING = {"num_pilots": 6, "noise_dbm": -94}


def opened(path, **options):
    return mm.load_network(FILES / path, **LACKING | options)


def by_user(net):
    return net.gains[:, net.active][:, np.argsort(net.labels.users[net.active.numpy()].astype(int))]


def same(net, other):
    close(net.gains, other.gains, rtol=1e-5)
    close(net.correlation, other.correlation, atol=1e-4)


def optimised(name, folder, capsys):
    flags = [
        "--axes",
        AXES,
        "--num_pilots",
        6,
        "--noise_dbm",
        -94,
        "--peak_dbm",
        23,
        "--max_iterations",
        300,
        "--quiet",
    ]
    assert mmimo("power-opt", "--network", FILES / name, *flags, "--out", folder / name) == 0
    return results(folder / name)["means"]["optimised"], capsys.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("right_channels.npy", {"axes": "station,user,antenna,subcarrier"}),
        ("3_real_imag.npz", {}),
        ("3_real_imag.npz", {"variable": "h_real"}),
        ("3_real_imag.npz", {"variable": "h_real,h_imag"}),
        ("7_six_axes.npy", {"axes": "user,station,antenna,sample"}),
        ("7_six_axes.npy", {"axes": "user,user_antenna,station,antenna,time,subcarrier"}),
        ("7_five_axes.npy", {}),
        ("7_channels.hdf5", {}),
    ],
)
def test_every_form_gives_the_same_network(name, options):
    net = opened(name, **{"axes": AXES} | options)
    close(by_user(net), np.mean(np.abs(RIGHT) ** 2, (2, 3)), rtol=1e-5)
    same(net, opened("right_channels.npy", axes=AXES))


def test_parts_as_an_axis_or_as_fields_and_two_axes_of_samples(tmp_path):
    np.save(tmp_path / "parts.npy", np.stack([RIGHT.real, RIGHT.imag], -1).reshape(2, 6, 8, 4, 8, 2))
    with h5py.File(tmp_path / "fields.h5", "w") as file:
        file["run/H"] = np.rec.fromarrays([RIGHT.imag, RIGHT.real], names="im,re")
        file["run/power"] = np.ones(5)
    right = opened("right_channels.npy", axes=AXES)
    same(opened(tmp_path / "parts.npy", axes="station,user,antenna,time,subcarrier,part"), right)
    same(opened(tmp_path / "fields.h5", axes=AXES, variable="/run/H"), right)
    np.save(tmp_path / "real.npy", RIGHT.real)
    with pytest.warns(UserWarning, match="is real"):
        opened(tmp_path / "real.npy", axes=AXES)


def test_axes_are_not_guessed_in_silence(tmp_path):
    with pytest.raises(ValueError, match='Set axes.* or "(.*)"') as refused:
        opened("1_five_axes.npy")
    with pytest.warns(UserWarning, match="4 samples for 8 antennas"):
        net = opened("1_five_axes.npy", axes=str(refused.value).split('"')[-2])
    assert (int(net.active.sum()), net.num_antennas) == (6, 8)
    np.save(tmp_path / "a.npy", RIGHT.reshape(2, 2, 3, 8, 32).transpose(4, 0, 1, 2, 3))
    with pytest.warns(UserWarning, match="were taken as"):
        opened(tmp_path / "a.npy")
    np.save(tmp_path / "b.npy", RIGHT[:1, :, None])
    with pytest.raises(ValueError, match="name all 5, with _"):
        opened(tmp_path / "b.npy", axes=AXES)
    assert opened(tmp_path / "b.npy", axes="station,user,_,antenna,sample").gains.shape == (1, 1, 6)


def test_one_base_station(tmp_path):
    np.save(tmp_path / "h.npy", RIGHT[0])
    savemat(tmp_path / "h.mat", {"H": RIGHT[0]})
    with pytest.raises(ValueError, match="leave station out"):
        opened(tmp_path / "h.npy", axes=AXES)
    with pytest.warns(UserWarning) as caught:
        opened(tmp_path / "h.mat", axes=AXES)
    assert "leave station out" in str(caught[0].message)
    for name in ("h.npy", "h.mat"):
        close(
            opened(tmp_path / name, axes="user,antenna,sample").gains[0, 0],
            np.mean(np.abs(RIGHT[0]) ** 2, (1, 2)),
            1e-5,
        )


def test_null_and_broken_samples_are_dropped(tmp_path):
    with pytest.warns(UserWarning, match="Dropped 12 of 64 samples that are 0"):
        same(opened("10_nulls.npy", axes=AXES), opened("10_without_nulls.npy", axes=AXES))
    for factor, fault in ((10**1.5, "above the other"), (np.nan, "not finite")):
        broken = RIGHT.copy()
        broken[1, 3, :, 7] *= factor
        np.save(tmp_path / "broken.npy", broken)
        np.save(tmp_path / "clean.npy", np.delete(RIGHT, 7, -1))
        with pytest.warns(UserWarning, match=f"Dropped 1 of 32 samples .*{fault}.*: 7"):
            same(opened(tmp_path / "broken.npy", axes=AXES), opened(tmp_path / "clean.npy", axes=AXES))


@pytest.mark.slow
def test_halves_that_differ_are_named_and_a_clean_file_gets_no_warning(tmp_path, capsys):
    (_, ordered), (means, shuffled), (_, clean) = (
        optimised(name, tmp_path, capsys) for name in ("2_in_order.npy", "2_shuffled.npy", "right_channels.npy")
    )
    assert "halves of the samples differ" in ordered and "halves" not in shuffled and clean == ""
    assert means["sum_se_per_cell"]["mean"] > 35.6


@pytest.mark.parametrize("name", ["4_blocked_first.npy", "4_blocked_second.npy"])
@pytest.mark.slow
def test_a_blocked_user_is_named_and_kept(name, tmp_path, capsys):
    means, warning = optimised(name, tmp_path, capsys)
    assert "as if blocked: user 2." in warning and means["minimum"]["mean"] > 0
    assert np.load(tmp_path / name / "powers.npz")["active"].sum() == 6


@pytest.mark.slow
def test_advice_works_when_it_is_followed(tmp_path):
    with pytest.raises(ValueError, match="set no_link to nan"):
        opened("9_nan_samples.npy", axes=AXES)
    gains = np.mean(np.abs(RIGHT) ** 2, (2, 3))
    gains[1, 2] = 0
    close(by_user(opened("9_nan_samples.npy", axes=AXES, no_link="nan")), gains, rtol=1e-5)
    (tmp_path / "many.csv").write_text("user,north\n" + "".join(f"u{n},{-90 - n / 1000}\n" for n in range(4100)))
    with pytest.raises(ValueError, match="set sample_users"):
        opened(tmp_path / "many.csv", unit="db", num_antennas=8)
    net = opened(tmp_path / "many.csv", unit="db", num_antennas=8, sample_users=10)
    close(net.gains.flatten(), [10 ** (-9 - int(name[1:]) / 1e4) for name in net.labels.users.flatten()])
    with pytest.warns(UserWarning, match="Set correlation_variable to Rspatial"):
        mm.load_network(FILES / "5_other_name.mat")
    assert mm.load_network(FILES / "5_other_name.mat", correlation_variable="Rspatial").correlation is not None


def test_received_watts_and_a_struct_array(tmp_path, capsys):
    flags = ["--axes", "station,y,x", "--transmit_dbm", 44, "--num_antennas", 8, "--num_pilots", 6, "--noise_dbm", -94]
    for unit, said in {"linear": "set unit to watts", "watts": "median 44.0 dB"}.items():
        assert mmimo("inspect", FILES / "6_rss_watts.npy", *flags, "--unit", unit, "--out", tmp_path / unit) == 0
        assert said in capsys.readouterr().out
    options = {"axes": "station,user", "unit": "linear", "num_antennas": 8, "correlation_variable": "none"}
    close(by_user(opened("8_struct_array.mat", variable="beta", **options)), np.load(FILES / "right_gains.npy"))


def test_a_workspace_with_more_in_its_correlation(tmp_path):
    excess, levels = np.linspace(1.3, 1.5, 4), np.array([[-90.0], [-95], [-100], [-105]])
    variables = {
        "channelGaindB": levels,
        "R": np.eye(16)[..., None] * excess,
        "HMean": np.ones((16, 4)),
        "ricianFactor": levels,
    }
    savemat(tmp_path / "a.mat", variables)
    with pytest.warns(UserWarning) as caught:
        net = opened(tmp_path / "a.mat")
    close(net.gains.flatten(), excess * 10 ** (levels[:, 0] / 10))
    assert "moved into its gain" in str(caught[0].message) and "net.replace(line_of_sight" in str(caught[1].message)


def test_an_array_too_large_for_one_matrix_is_refused_at_once(capsys):
    assert "[60000, 60000], over the limit" in refusal(
        capsys, "power-opt", "--layout", "square", "--num_antennas", 60000
    )
