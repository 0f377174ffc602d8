import numpy as np
import pytest
import torch

import mmimo_torch as mm
from tests.files import samples as s
from tests.helpers import close, small

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*do not cooperate")


@pytest.mark.parametrize("name", s.FORMS)
@pytest.mark.one_in(4)
def test_every_form_gives_the_same_se(tmp_path, name):
    path, options = s.written(tmp_path, name)

    net = mm.load_network(path, **options)
    close(s.se(net), s.se(s.NET))


def test_the_v73_sample_has_matlabs_header(tmp_path):
    data = s.written(tmp_path, "textbook_v73.mat")[0].read_bytes()
    assert data.startswith(b"MATLAB 7.3 MAT-file") and data[124:128] == b"\x00\x02IM" and data[513:516] == b"HDF"


def test_files_without_pilots_get_the_same_allocation(tmp_path):
    options = s.LACKING | {"num_pilots": 5, "unit": "db"}
    np.save(tmp_path / "a.npy", s.LEVELS)
    np.save(tmp_path / "b.npy", np.asfortranarray(s.BY_USER).astype(">f8"))
    np.savetxt(tmp_path / "c.txt", s.BY_USER)
    (tmp_path / "d.csv").write_text(s.text([map(s.cell, row) for row in s.BY_USER.T]))
    axes = {"a.npy": "station,cell,user", "b.npy": "user,station", "c.txt": None, "d.csv": "station,user"}
    for name, order in axes.items():
        net = mm.load_network(tmp_path / name, axes=order, **options)
        close(net.gains, s.GAINS)
        assert net.pilots.equal(mm.load_network(tmp_path / "a.npy", axes=axes["a.npy"], **options).pilots)


def test_greedy_pilots_beat_random_ones_and_keep_the_given_ones(tmp_path):
    net = mm.hex_network(4, 3, 32, num_cells=7)
    np.savez(tmp_path / "bare.npz", gains=net.gains, num_pilots=12, num_antennas=32)
    greedy = mm.load_network(tmp_path / "bare.npz", noise_power=1)
    shuffled = torch.rand(30, 7, 12, generator=torch.Generator().manual_seed(0)).argsort(-1)[..., :4]
    power = mm.channel_inversion(net)
    assert s.se(greedy, power).sum() > s.se(net.replace(pilots=shuffled), power).sum((1, 2)).max()

    rows = s.wide()
    rows[3][2] = ""
    (tmp_path / "partial.csv").write_text(s.text(rows), "utf-8")
    partial = mm.load_network(tmp_path / "partial.csv", unit="db", num_pilots=6, **s.LACKING)
    assert partial.pilots.flatten().tolist() == [0, 1, 5, *s.PILOTS.flat[3:]]


def test_unequal_loads_and_an_empty_cell(tmp_path):
    (tmp_path / "a.csv").write_text("user,a,b,c\nx,9.5,1,\ny,1,,7\nz,8,2,3\n")
    net = mm.load_network(tmp_path / "a.csv", unit="linear", num_antennas=4, num_pilots=2)
    assert net.serving_gains.tolist() == [[9.5, 8], [0, 0], [7, 0]]
    assert net.labels.users.tolist() == [["x", "z"], ["", ""], ["y", ""]] and net.labels.cells == ("a", "b", "c")


@pytest.mark.parametrize("save", [s.save_v7, s.save_v73])
def test_setups_and_correlation_from_matlab(tmp_path, save):
    net = small(users=4, antennas=5, correlated=True, drops=(2,))[0]
    gains, correlation = net.gains.numpy(), net.correlation.numpy()
    variables = {"channelGaindB": 10 * np.log10(gains.T), "pilotIndex": net.pilots.numpy().T + 1.0}
    for scale in (1, gains[..., None, None]):
        save(tmp_path / "a.mat", variables | {"R": (correlation * scale).transpose(4, 5, 3, 2, 1, 0)})
        loaded = mm.load_network(tmp_path / "a.mat", num_pilots=4)
        close(loaded.gains, net.gains)
        close(loaded.correlation, net.correlation, atol=1e-12)
        assert loaded.pilots.equal(net.pilots) and loaded.num_antennas == 5


@pytest.mark.parametrize("save", [s.save_v7, s.save_v73])
@pytest.mark.one_in(2)
def test_matlab_drops_trailing_axes(tmp_path, save):
    save(tmp_path / "a.mat", {"channelGaindB": s.LEVELS[0, 0][:, None], "pilotIndex": s.PILOTS[:1] + 1.0})
    close(mm.load_network(tmp_path / "a.mat", **s.LACKING).gains, s.GAINS[:1, :1])
    save(tmp_path / "b.mat", {"gains": s.GAINS[..., 0], "pilots": s.PILOTS[:, :1]} | s.CONSTANTS)
    close(mm.load_network(tmp_path / "b.mat").gains, s.GAINS[..., :1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saved_network_comes_back_whole(tmp_path, dtype):
    path, options = s.written(tmp_path, "wide.csv")
    for net in (mm.square_network(2, 2, 3, 2, dtype=dtype), mm.load_network(path, dtype=dtype, **options)):
        mm.save_network(net, tmp_path / "a.npz")
        again = mm.load_network(tmp_path / "a.npz")
        assert repr(again) == repr(net)
        for name in ("gains", "pilots", "correlation", "user_positions", "station_positions"):
            assert getattr(net, name) is None or getattr(again, name).equal(getattr(net, name))
    assert again.labels.cells == tuple(s.STATIONS) and again.labels.users[2, 3] == "u12"
    assert again.labels.first_pilot == 1
