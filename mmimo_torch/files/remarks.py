"""What a reader has to say of a file."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """What was understood or assumed, and what looks implausible."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
