"""Show how a network file is understood, and warn where its numbers look implausible."""

from collections.abc import Sequence
from dataclasses import dataclass

from mmimo_torch.commands.networks import describe
from mmimo_torch.commands.parsing import Options, build
from mmimo_torch.commands.runs import Run, say, tell
from mmimo_torch.files.load import read_network
from mmimo_torch.files.options import FileOptions
from mmimo_torch.reports.figures import save
from mmimo_torch.reports.network import network_figure, network_text


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The file.

    Args:
        network: the file. It may also be the first argument, without this flag.
        out: a new or empty folder for the picture; by default a dated one under runs/.
    """

    network: str | None = None
    out: str | None = None


def main(arguments: Sequence[str]) -> None:
    options = Options("inspect", __doc__, Subject, FileOptions)
    options.parser.usage = "%(prog)s FILE [--OPTION VALUE ...]"
    leading = bool(arguments) and not arguments[0].startswith("-")
    run = Run(options, options.parse(["--network"] * leading + list(arguments)))
    path, file = build(Subject, run.values).network, build(FileOptions, run.values)
    if path is None:
        raise ValueError("Name a file: mmimo inspect FILE.")
    loaded = read_network(path, file)
    net = loaded.net.flatten()
    say(f"{path}: {describe(net)}")
    tell(loaded.remarks)
    say(f"\n{network_text(net, loaded.noise_known)}")
    run.start(Subject(network=path), file)
    save(network_figure(net), run.folder / "network", ["png"])
    say(f"\nThe picture is {run.folder / 'network.png'}")
