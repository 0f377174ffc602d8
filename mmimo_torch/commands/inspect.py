"""Show how a network file is understood, and warn where its numbers look implausible."""

from mmimo_torch.commands.cluster import say
from mmimo_torch.commands.groups import Values, build
from mmimo_torch.commands.networks import describe
from mmimo_torch.commands.options import Subject
from mmimo_torch.commands.parsing import Options
from mmimo_torch.commands.runs import Run, tell
from mmimo_torch.files.load import read_network
from mmimo_torch.files.options import FileOptions
from mmimo_torch.reports.figures import save
from mmimo_torch.reports.network import network_figure, network_text


def main(options: Options, given: Values) -> None:
    run = Run(options, given)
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
