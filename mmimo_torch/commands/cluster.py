"""Which processes make up a job, and which of them prints.

Lightning reads the processes from the environment, so the environment is set right first.
"""

import os
import re
import sys

_RANKS = ("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "SLURM_PROCID")


def join_cluster(devices: int, num_nodes: int) -> list[str]:
    """Leave SLURM's variables only where srun has started one task for each device. Returns any warnings."""
    wanted, tasks = devices * num_nodes, int(os.environ.get("SLURM_NTASKS") or 1)
    if os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ:
        tasks = 1  # A batch script runs once, whatever it has reserved.
    # Without --ntasks-per-node, SLURM gives only a list such as "2(x3),1".
    spread = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE") or str(devices)
    per_node = set(re.sub(r"\(x\d+\)", "", os.environ.get("SLURM_NTASKS_PER_NODE") or spread).split(","))
    fits = per_node == {str(devices)} and os.environ.get("SLURM_NNODES", str(num_nodes)) == str(num_nodes)
    if wanted > 1 and tasks == wanted and fits:
        os.environ["SLURM_NTASKS_PER_NODE"] = str(devices)
        os.environ.pop("SLURM_JOB_NAME", None)  # Lightning ignores SLURM in a job named bash.
        return []
    if wanted > 1 and (tasks > 1 or "SLURM_NTASKS" in os.environ and num_nodes > 1 and "NODE_RANK" not in os.environ):
        raise ValueError(
            f"SLURM's {tasks} tasks are not {devices} on each of {num_nodes} nodes, as devices and num_nodes ask. "
            f"Use srun with --nodes={num_nodes} --ntasks-per-node={devices}."
        )
    for name in list(os.environ):
        if name.startswith("SLURM_") or wanted == 1 and name in (*_RANKS, "WORLD_SIZE", "TORCHELASTIC_RUN_ID"):
            del os.environ[name]
    warning = f"SLURM has {tasks} tasks, and this job uses one process. To share the work, set devices and num_nodes."
    return [warning] if tasks > 1 else []


def is_first_process() -> bool:
    """Under DDP every rank runs the whole command, and only the first one prints and writes."""
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


def say(text: str) -> None:
    if is_first_process():
        print(text, flush=True)


def warn(text: str) -> None:
    if is_first_process():
        print(f"warning: {text}", file=sys.stderr, flush=True)
