import subprocess
import sys

import pytest
import yaml

import mmimo_torch as mm
from mmimo_torch.cli import _COMMANDS
from mmimo_torch.commands.networks import Layout
from mmimo_torch.commands.runs import Run
from tests.commands.jobs import mmimo, refusal
from tests.helpers import ROOT


class Started(Exception):
    pass


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """The resolved options of a command, which passes all its checks and is stopped before the work."""
    monkeypatch.chdir(tmp_path)

    def stop(run, *groups):
        raise Started(yaml.safe_load(run.options.dump(run.version, *groups)))

    def resolved(*arguments):
        with pytest.raises(Started) as caught:
            mmimo(*arguments)
        return caught.value.args[0]

    monkeypatch.setattr(Run, "start", stop)
    return resolved


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_describes_the_options(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        mmimo(command, "--help")
    assert ("cpu or cuda" if command == "check" else "a new or empty folder") in " ".join(
        capsys.readouterr().out.split()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("power-op", "Did you mean 'power-opt'"),
        ("power-opt --objectve sum", "Did you mean 'objective'"),
        ("power-opt --objective best", "must be one of"),
        ("power-opt --num_drops 2.5", "whole number"),
        ("power-opt --num_drops 1e12", "must be from 1 to"),
        ("power-opt --num_drops 1000000", "over the limit"),
        ("power-opt --num_drops", "expected at least one argument"),
        ("power-opt --pilot_reuse 5", "hexagonal number"),
        ("power-opt --combiner m-zf --num_antennas 32", "more antennas than pilots"),
        ("power-opt --users_per_cell 80", "below coherence_symbols"),
        ("power-opt --peak_watts nan", "finite"),
        ("power-opt --side 500", "does not apply"),
        ("power-opt --unit db", "does not apply"),
        ("power-opt --device mps", "must be one of"),
        ("power-opt --network none.csv", "no network file"),
        ("power-opt --network a.npz --pilot_reuse 1", "applies to random drops"),
        ("power-opt --config none.yaml", "no config file none.yaml. Ours for power-opt are: "),
        ("power-opt --resume .", "folder of a power-opt run"),
        ("train-policy --objective min-energy", "must be one of"),
        ("learned-receiver --bits_per_symbol 3", "bits_per_symbol"),
        ("evaluate --method exact", "no exact SE"),
        ("inspect", "Name a file"),
    ],
)
def test_a_bad_option_gets_one_line_and_writes_nothing(line, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(capsys, *line.split()) and not any(tmp_path.iterdir())


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_people_type_it(settings, tmp_path, codec):
    typed = "# Für später\r\nnoise_power: 1e-3\r\nNum-Drops:\t010\r\nsnr_db: –5\r\ncombiner: “M-ZF”\r\nmat: Yes\r\n"
    if codec == "cp1252":
        typed = typed.replace("–", "-")
    (tmp_path / "a.yaml").write_bytes(typed.encode(codec))
    (tmp_path / "b.yaml").write_text("seed: 1\nobjective: sum\n")
    found = settings("power-opt", "--seed", "2", "--config", "a.yaml", "--config", "b.yaml")
    expected = {"noise_power": 0.001, "num_drops": 10, "snr_db": -5, "combiner": "m-zf", "mat": True}
    assert found.items() >= (expected | {"objective": "sum", "seed": 2}).items()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"num_antenas: 4", "Did you mean 'num_antennas'"),
        (b"seed: 1\nseed: 2", "given twice"),
        (b"seed:1", "space after the colon"),
        (b"layout:\n  num_cells: 7", "Line 1 opens a section"),
        (b"seed: [1", "not valid YAML"),
        (b"snr_db: 2,5", "must be a number"),
        (b"out: caf\xe9", "Save the file as UTF-8"),
        (b"format_version: 9", "format version 9"),
        (b"baseline: os:getcwd", "only the command line may run code"),
    ],
)
def test_a_bad_config_names_its_cause(content, message, tmp_path, capsys):
    (tmp_path / "a.yaml").write_bytes(content)
    assert message in refusal(capsys, "power-opt", "--config", tmp_path / "a.yaml")


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
@pytest.mark.one_in(7)
def test_each_shipped_config_is_accepted_by_the_command_that_it_names(settings, path, monkeypatch):
    if path.name == "uma.yaml":  # Its channels take 20 s to draw.
        monkeypatch.setattr(Layout, "draw_with_samples", lambda *_: (mm.square_network(num_drops=1), None))
    if "code_rate:" in (text := path.read_text("utf-8")):
        pytest.importorskip("sionna")
    (command,) = [line.split()[2] for line in text.splitlines() if line.startswith("# mmimo ")]
    found = settings(command, "--config", path.stem)
    for key, value in yaml.safe_load(text).items():
        assert key in ("devices", "network", "noise_dbm", "target_se") or found[key] == value  # Those are resolved.


@pytest.mark.slow
def test_help_loads_neither_lightning_nor_matplotlib():
    program = """
import atexit, sys
from mmimo_torch.cli import main
atexit.register(lambda: print("loaded:", *{"lightning", "matplotlib", "tensorboard"} & set(sys.modules)))
main(["power-opt", "--help"])
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).stdout.strip().endswith(b"loaded:")
