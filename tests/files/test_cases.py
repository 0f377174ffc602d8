"""Made-up files in the forms of real public ones. Their true gains are those of right_gains_db.csv."""

import numpy as np
import pytest

import mmimo_torch as mm
from tests.files import samples
from tests.helpers import DATA, close

CASES = DATA / "cases"
LEVELS = np.loadtxt(CASES / "right_gains_db.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)).T
LACKING = {"num_antennas": 16, "noise_dbm": -94}
ARRAY = LACKING | {"unit": "linear", "axes": "station,user", "num_pilots": 4}
TABLE = LACKING | {"unit": "db", "num_pilots": 4}


def links(net):
    """The gains [L, U], with the users in the order of their numbers."""
    active = net.active.numpy()
    return net.gains.numpy()[:, active][:, np.argsort([int(name.lstrip("p")) for name in net.labels.users[active]])]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("1_workspace_with_object.mat", ARRAY | {"variable": "fading"}),
        ("7_struct.mat", ARRAY | {"variable": "scenario.fading"}),
        ("7_nested.mat", ARRAY),
        ("9_channels.mat", {"axes": "station,user,antenna", "num_pilots": 4, "noise_dbm": -94}),
        ("3_coordinate_columns.csv", TABLE | {"ignore_columns": ["van-7_x", "van-7_y", "tx_x_coord", "tx_y_coord"]}),
    ],
)
def test_the_gains_are_right(name, options):
    net = mm.load_network(CASES / name, **options)
    close(links(net), 10 ** (LEVELS / 10), rtol=1e-6)
    assert net.num_antennas == 16


def test_coordinates_are_named_whatever_they_are_called(tmp_path):
    text = (CASES / "3_coordinate_columns.csv").read_text()
    for names in (["van-7_x", "van-7_y", "tx_x_coord", "tx_y_coord"], ["a", "b", "c", "d"]):
        (tmp_path / "a.csv").write_text(
            text.replace("van-7_x,van-7_y", ",".join(names[:2])).replace("tx_x_coord,tx_y_coord", ",".join(names[2:]))
        )
        with pytest.raises(ValueError, match=f"coordinates, not gains: {', '.join(names)}\\."):
            mm.load_network(tmp_path / "a.csv", **TABLE)


def test_a_gain_above_one_is_named():
    with pytest.warns(UserWarning, match="station 1, user 3 is 300"):
        mm.load_network(CASES / "4_gain_above_one.npy", **ARRAY)


def test_a_radio_map_gives_its_covered_pixels_or_a_sample_of_them():
    options = ARRAY | {"axes": "station,y,x"}
    net, some = (mm.load_network(CASES / "5_radio_map.npy", **options, sample_users=count) for count in (None, 3))
    close(links(net), 10 ** (LEVELS[:, 1:] / 10), rtol=1e-6)
    x, y = some.user_positions[some.active].long().T
    close(some.gains[:, some.active], np.load(CASES / "5_radio_map.npy")[:, y, x])
    assert len(x) == 3


@pytest.mark.filterwarnings("ignore:'RSRP'")
def test_no_link_names_what_stands_for_one(tmp_path):
    missing = np.isnan(np.load(CASES / "6_nan_pathloss.npy"))
    for name, options in {"6_nan_pathloss.npy": ARRAY | {"unit": "pathloss-db"}, "6_nan_long.csv": TABLE}.items():
        with pytest.raises(ValueError, match="set no_link"):
            mm.load_network(CASES / name, **options)
        close(links(mm.load_network(CASES / name, **options, no_link="NaN")), 10 ** (LEVELS / 10) * ~missing)
    (tmp_path / "a.csv").write_text((CASES / "6_nan_long.csv").read_text().lower().replace("nan", "N/A"))
    close(links(mm.load_network(tmp_path / "a.csv", **TABLE, no_link="n/a")), 10 ** (LEVELS / 10) * ~missing)
    floored = mm.load_network(CASES / "right_gains_db.csv", **TABLE, no_link=-113.5)
    close(links(floored), 10 ** (LEVELS / 10) * (LEVELS > -113.5))


@pytest.mark.slow
def test_variables_are_listed_with_the_likeliest_first_and_constants_are_read():
    with pytest.raises(ValueError, match=r"The file has fading \[3, 8\], aux"):
        mm.load_network(CASES / "8_constants.mat")
    with pytest.raises(ValueError, match=r"has only scenario.radio.fading \[3, 8\]"):
        mm.load_network(CASES / "7_nested.mat", variable="gain")
    net = mm.load_network(CASES / "8_constants.mat", **ARRAY | {"variable": "fading", "num_pilots": None})
    assert (net.coherence_symbols, net.num_pilots) == (200, 40)


def test_the_transmit_power_is_taken_out_of_received_powers():
    options = TABLE | {"no_link": "nan"}
    with pytest.warns(UserWarning, match="set transmit_dbm"):
        received = mm.load_network(CASES / "6_nan_long.csv", **options)
    close(mm.load_network(CASES / "6_nan_long.csv", **options, transmit_dbm=20).gains, received.gains / 100)


def test_a_cell_free_file_says_that_nothing_cooperates(tmp_path):
    path, options = samples.written(tmp_path, "cell_free.mat")
    with pytest.warns(UserWarning, match="do not cooperate"):
        mm.load_network(path, **options)
