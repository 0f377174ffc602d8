"""One network, written in the forms that people save. Each writer returns the options that its file needs."""

import h5py
import numpy as np
import openpyxl
from scipy.io import savemat

import mmimo_torch as mm

CELLS, SLOTS, ANTENNAS, NOISE_DBM = 3, 4, 6, -94.0
_rng = np.random.default_rng(5)
LEVELS = (_rng.uniform(-125, -105, (CELLS, CELLS, SLOTS)) + 22 * np.eye(CELLS)[..., None]).round(2)
LEVELS[2, 0, 1] = -np.inf
GAINS = 10 ** (LEVELS / 10)
PILOTS = np.array([[0, 1, 2, 3], [4, 0, 1, 2], [3, 4, 0, 0]])
NET = mm.Network(GAINS, PILOTS, 5, ANTENNAS, 200, 10 ** (NOISE_DBM / 10 - 3))
LACKING = {"num_antennas": ANTENNAS, "coherence_symbols": 200, "noise_dbm": NOISE_DBM}
CONSTANTS = {"num_pilots": 5, "num_antennas": ANTENNAS, "coherence_symbols": 200, "noise_power": NET.noise_power}
BY_USER = LEVELS.reshape(CELLS, -1).T
STATIONS = ["Nörd", "East", "South"]


def se(net, power=0.1):
    return mm.ExactSE()(net, power, power)


def save_v73(path, variables):
    """As MATLAB does: a 512-byte header, doubles, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names=["real", "imag"])
            dataset = file.create_dataset(name, data=value if value.dtype.names else value * 1.0, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
    text = b"MATLAB 7.3 MAT-file, Platform: GLNXA64, Created on: Mon Jan  5 10:00:00 2026 HDF5 schema 1.00 ."
    with open(path, "r+b") as file:
        file.write(text.ljust(116) + bytes(8) + b"\x00\x02IM")


def save_v7(path, variables):
    savemat(path, variables, do_compression=True)


def cell(level, form="{:.2f}".format):
    return "" if np.isinf(level) else form(level)


def wide(form="{:.2f}".format, first=1):
    rows = [
        [f"u{n + 1}", STATIONS[n // SLOTS], str(PILOTS.flat[n] + first), *(cell(x, form) for x in levels)]
        for n, levels in enumerate(BY_USER)
    ]
    return [["user", "cell", "pilot", *STATIONS], *rows]


def long(heading="gain_db", form="{:.2f}".format):
    rows = [
        [str(n + 1), f"BS{j + 1}", form(level), str(n // SLOTS + 1), str(PILOTS.flat[n])]
        for (n, j), level in np.ndenumerate(BY_USER)
        if np.isfinite(level)
    ]
    return [["user", "base station", heading, "cell", "pilot"], *rows[::-1]]


def text(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def save_workbook(path, **sheets):
    def typed(word):
        try:
            return float(word) if "." in word else int(word)
        except ValueError:
            return word or None

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(map(typed, row)))
    book.save(path)


def _table(content, codec="utf-8", **options):
    return lambda path: path.write_bytes(content.encode(codec)), LACKING | {"unit": "db"} | options


def _arrays(save, variables, **options):
    return lambda path: save(path, variables), options


def _npz(path, variables):
    np.savez_compressed(path, **variables)


_TEXTBOOK = {"channelGaindB": LEVELS.T, "pilotIndex": PILOTS.T + 1.0}
_CELL_FREE = {"gainOverNoisedB": BY_USER.T - NOISE_DBM, "pilotIndex": PILOTS.reshape(-1, 1) + 1.0}
_CELL_FREE |= {"N": 6.0, "tau_p": 5.0, "tau_c": 200.0}
_NAMED = {"PL": -LEVELS.transpose(1, 2, 0), "pilots": PILOTS, "distances": np.ones((3, 3))}
_BY_NAME = LACKING | {"variable": "PL", "axes": "cell,user,station", "unit": "pathloss-db"}
_OWN = {"gains": GAINS, "pilots": PILOTS} | CONSTANTS
_THERMAL = {"noise_dbm": None, "bandwidth_hz": 1e7, "noise_figure_db": 10}

FORMS = {
    "own.npz": _arrays(_npz, _OWN),
    "own.mat": _arrays(savemat, {name: value * 1.0 for name, value in _OWN.items()}),
    "own_v73.mat": _arrays(save_v73, _OWN),
    "textbook_v5.mat": _arrays(savemat, _TEXTBOOK, **LACKING),
    "textbook_v7.mat": _arrays(save_v7, _TEXTBOOK | {"noiseVariancedBm": NOISE_DBM, "M": 6.0, "tau_c": 200.0}),
    "textbook_v73.mat": _arrays(save_v73, _TEXTBOOK, **LACKING | _THERMAL),
    "textbook.npz": _arrays(_npz, _TEXTBOOK, **LACKING),
    "cell_free.mat": _arrays(save_v7, _CELL_FREE, noise_dbm=0),
    "cell_free_v73.mat": _arrays(save_v73, _CELL_FREE, noise_dbm=0),
    "named.mat": _arrays(save_v7, _NAMED, **_BY_NAME),
    "named_v73.mat": _arrays(save_v73, _NAMED, **_BY_NAME),
    "struct.mat": _arrays(save_v7, {"s": _NAMED, "pilots": PILOTS}, **_BY_NAME | {"variable": "s.PL"}),
    "wide.csv": _table(text(wide())),
    "from_zero.csv": _table(text(wide(first=0))),
    "strongest.csv": _table(text([[row[0], *row[2:]] for row in wide()])),
    "linear.csv": _table(text(wide(lambda x: f"{10 ** (x / 10):.15E}")), unit="linear"),
    "loss.csv": _table(text(wide(lambda x: f"{-x}")), unit="pathloss-db"),
    "marked.csv": _table(text(wide(), end="\r\n"), "utf-8-sig"),
    "unicode.tsv": _table(text(wide(), "\t"), "utf-16"),
    "german.csv": _table(text(wide(), ";").replace(".", ","), "cp1252", encoding="cp1252"),
    "quoted.csv": _table(text(wide(lambda x: f'"{x}"'.replace(".", ",")))),
    "decomposed.csv": _table(text(wide()).replace("ö", "o\u0308", 2)),
    "minus.csv": _table(text(wide()).replace("-", "−")),
    "titled.csv": _table("Campus survey 2026,,,,,\n\n" + text(wide(), end="\n,,,,,\n")),
    "indexed.csv": _table(text([[str(n - 1) if n else "", *row] for n, row in enumerate(wide())])),
    "upper.csv": _table(text(wide()[:1]).upper() + text(wide()[1:])),
    "long.csv": _table(text(long()), unit=None),
    "long_loss.tsv": _table(text(long("Path Loss (dB)", lambda x: f"{-x}"), "\t"), unit=None),
    "wide.xlsx": (lambda path: save_workbook(path, gains=[["Survey"], [], *wide()]), LACKING | {"unit": "db"}),
    "long.xlsx": (lambda path: save_workbook(path, old=wide()[:3], links=long()), LACKING | {"sheet": "links"}),
}


def written(folder, name):
    write, options = FORMS[name]
    write(folder / name)
    return folder / name, options
