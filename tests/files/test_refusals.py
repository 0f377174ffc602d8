import io
import pickle
import zipfile

import numpy as np
import pytest

import mmimo_torch as mm
from mmimo_torch.files import grid
from tests.files import samples as s

WIDE, LONG = s.text(s.wide()), s.text(s.long())
TABLE = s.LACKING | {"unit": "db"}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (WIDE, {"unit": None}, "Set unit"),
        (WIDE, {"unit": "linear"}, "set unit to db"),
        (WIDE, {"unit": "pathloss-db"}, "set unit to db"),
        (s.text(s.long("value (dB)", lambda x: f"{-x}")), {"unit": None}, "Set unit"),
        (WIDE, {"num_antennas": None}, "Set num_antennas"),
        (WIDE, {"num_pilots": 3}, "Pilot 4 is out of range"),
        (WIDE, {"coherence_symbols": 5}, "below coherence_symbols"),
        (WIDE, {"sheet": "a"}, "sheet does not apply"),
        (WIDE, {"noise_power": 1}, "noise once"),
        (WIDE, {"num_antennas": 10**9}, "num_antennas must be from"),
        (WIDE + "u1,East,1,-90.1,-90.1,n/a\n", {}, "Line 14, column 'South'"),
        (WIDE + "u0,East,1,-90.1,-90.1,NaN\n", {}, "Line 14, column 'South'"),
        (WIDE + "u0,West,1,-90.1,-90.1,-90.1\n", {}, "Line 14: cell 'West'"),
        (WIDE + "u0,East,1.5,-90.1,-90.1,-90.1\n", {}, "whole numbers"),
        (WIDE + "u0,East,1,-90,1,-90,1,-90,1\n", {}, "Line 14 has 9 cells"),
        (WIDE + "Mean,,,-90.1,-90.1,-90.1\n", {}, "summary"),
        (WIDE + "u0,East,1,-9", {}, "cut off"),
        (LONG.replace("BS2", "East"), {}, "not numbered"),
        (LONG + LONG.splitlines()[1], {}, "same link"),
        ("user;a;b\nx;1,234;2,000\ny;5;6\n", {"unit": "linear", "num_pilots": 2}, "Set decimal"),
        ("user,cell,a,b,c\nx,1,-1.5,-2,-3\ny,2,-1,-2,-3\n", {"num_pilots": 2}, "Set index_base"),
        ("3,7\n-1.5,-2.5\n-2.5,-1.5\n", {"num_pilots": 2}, "Set header"),
        ("station,u1,u2\na,-1.5,-2\nb,-2,-1\n", {"num_pilots": 2}, "station,user"),
        ("", {}, "no numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_an_ambiguous_or_wrong_table_names_its_cause(tmp_path, content, options, message):
    (tmp_path / "a.csv").write_text(content, "utf-8")
    with pytest.raises(ValueError, match=message):
        mm.load_network(tmp_path / "a.csv", **TABLE | options)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"a": s.LEVELS, "b": s.LEVELS}, {}, "Set variable"),
        ({"a": s.LEVELS}, {}, "Set unit"),
        ({"a": s.LEVELS}, {"unit": "db"}, "Set axes"),
        ({"a": s.LEVELS}, {"variable": "b"}, "has only a"),
        ({"channelGaindB": s.LEVELS}, {}, "must be equal"),
        ({"channelGaindB": s.LEVELS.T * np.nan}, {}, "NaN"),
        ({"channelGaindB": s.LEVELS.T, "pilotIndex": s.PILOTS.T}, {}, "Pilot 0 is out of range"),
        ({"channelGaindB": s.LEVELS.T, "pilotIndex": s.PILOTS[1:] + 1}, {}, "pilotIndex has shape"),
        ({"gainOverNoisedB": s.BY_USER.T}, {"num_pilots": 4}, "already divided"),
        ({"gains": s.GAINS, "format_version": 9}, {}, "format version 9"),
    ],
)
def test_ambiguous_or_wrong_arrays_name_their_cause(tmp_path, variables, options, message):
    np.savez(tmp_path / "a.npz", **variables)
    with pytest.raises(ValueError, match=message):
        mm.load_network(tmp_path / "a.npz", **s.LACKING | options)


def test_a_workbook_is_not_guessed_at(tmp_path):
    s.save_workbook(tmp_path / "two.xlsx", a=s.wide(), b=s.wide())
    with pytest.raises(ValueError, match="Set sheet"):
        mm.load_network(tmp_path / "two.xlsx", **TABLE)
    s.save_workbook(tmp_path / "formula.xlsx", a=[*s.wide(), ["u0", "East", "1", "-90", "-80", "=D2-3"]])
    with pytest.raises(ValueError, match="'=D2-3' is not a number"):
        mm.load_network(tmp_path / "formula.xlsx", **TABLE)


def test_implausible_numbers_warn(tmp_path):
    path, options = s.written(tmp_path, "loss.csv")
    for unit in ("db", "linear"):
        with pytest.warns(UserWarning) as caught:
            mm.load_network(path, **options | {"unit": unit})
        assert "like path losses" in str(caught[0].message)
    np.save(tmp_path / "a.npy", np.roll(s.LEVELS, 1, axis=0))
    with pytest.warns(UserWarning, match="stronger at another"):
        mm.load_network(tmp_path / "a.npy", axes="station,cell,user", num_pilots=4, **TABLE)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", gains=s.GAINS.astype(object))
    np.save(tmp_path / "a.npy", s.GAINS.astype(object))
    calls = []
    monkeypatch.setattr(pickle, "load", lambda *arguments, **_: calls.append(arguments))
    for name in ("a.npz", "a.npy"):
        with pytest.raises(ValueError, match="never unpickled"):
            mm.load_network(tmp_path / name, **TABLE)
    assert not calls


def test_sizes_are_refused_before_allocation(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("gains.npy", header.getvalue())
    s.save_v73(tmp_path / "a.mat", {})
    with s.h5py.File(tmp_path / "a.mat", "r+") as file:
        file.create_dataset("channelGaindB", (10**5,) * 3, "f8", chunks=(1, 1, 8))
    for name in ("a.npy", "a.npz", "a.mat"):
        with pytest.raises(ValueError, match="over the limit"):
            mm.load_network(tmp_path / name, **TABLE)
    monkeypatch.setattr(grid, "MAX_TABLE_CELLS", 50)
    for name in ("wide.csv", "wide.xlsx"):
        with pytest.raises(ValueError, match="over the limit"):
            mm.load_network(s.written(tmp_path, name)[0], **TABLE)


def corrupted(data, rng):
    data, at = bytearray(data), int(rng.integers(len(data)))
    match rng.integers(5):
        case 0:
            del data[at:]
        case 1:
            del data[at : at + rng.integers(1, 30)]
        case 2:
            data[at:at] = bytes(rng.choice(list(b',;"\n\t-.e019 '), rng.integers(1, 4)).tolist())
        case 3:
            data[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\x00\x00\x00\x00"]).ljust(4, b"\0")
        case _:
            for place in rng.integers(len(data), size=rng.integers(1, 5)):
                data[place] ^= 1 << int(rng.integers(8))
    return bytes(data)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "count"),
    [
        *((name, 150) for name in ("own.npz", "wide.csv", "german.csv", "unicode.tsv", "long.csv", "wide.xlsx")),
        *((name, 8) for name in ("textbook_v5.mat", "cell_free.mat", "textbook_v73.mat")),
    ],
)
@pytest.mark.slow
def test_a_corrupt_file_gives_a_clear_error_or_a_valid_network(tmp_path, name, count):
    path, options = s.written(tmp_path, name)
    clean, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(count):
        path.write_bytes(corrupted(clean, rng))
        try:
            net = mm.load_network(path, **options)
        except ValueError as error:
            assert str(error).startswith(str(path))
            refused += 1
        else:
            assert s.se(net, mm.channel_inversion(net)).isfinite().all()
    assert refused


@pytest.mark.parametrize(
    ("cell", "message"), [("n/a", "Line 4, value 2: 'n/a' is not a number"), ('"5,5"', "Line 4: the comma in '5,5'")]
)
def test_a_table_with_a_row_for_each_station_names_its_own_line(tmp_path, cell, message):
    (path := tmp_path / "gains.csv").write_text(f"station,u1,u2\nAP1,1.5,2\nAP2,3,4\nAP3,5,{cell}\n")
    with pytest.raises(ValueError, match=message):
        mm.load_network(path, axes="station,user", unit="linear", noise_power=1, num_antennas=4, num_pilots=2)
