"""The members that the combiners had before `forward` was the one method: `solve`, `cooperate`, `scale` and others.

Importing this gives them back, as those of each combiner's fast form. A subclass that overrides one is computed from
them, on the real antennas, in every layer. New code should override `forward`.
"""

import inspect
from typing import Any

from torch import Tensor

from mmimo_torch.base.shapes import Vectors
from mmimo_torch.fast.combiners import FORMS, FastForm, vectors_by
from mmimo_torch.link.combiners.combiner import Combiner, Equation, equation
from mmimo_torch.link.estimation import ChannelEstimate

_COMPUTING = ("solve", "cooperate", "scale", "assumes", "assumed_floor")
_MEMBERS = (*_COMPUTING, "detect", "suppresses", "zero_forcing")


def _by_members(self: Combiner, _: Equation, estimate: ChannelEstimate, tau: Tensor) -> Vectors:
    return vectors_by(self, estimate, tau)


def _adopt(cls: Any) -> None:
    theirs = [vars(base) for base in cls.__mro__ if base is not Combiner and base not in FORMS]
    if not any(name in members for members in theirs for name in _COMPUTING):
        return
    cls._vectors = _by_members
    if cls.forward is Combiner.forward:
        cls.forward = equation(Combiner.forward)
        cls._in_cells = cls._without_cells = False
    cls._in_cells |= cls.solve is not FastForm.solve
    cls._without_cells |= cls.cooperate is not FastForm.cooperate


def _with_both_keywords(assumed_floor: Any) -> Any:
    """Its argument was released as `loads`, and then as `per_pilot`."""

    def either(self: Combiner, per_pilot: Any = None, *, loads: Any = None) -> Tensor:
        if (per_pilot is None) == (loads is None):
            raise TypeError("assumed_floor takes one argument, per_pilot.")
        return assumed_floor(self, loads if per_pilot is None else per_pilot)

    return either


for _combiner, _form in [(Combiner, FastForm), *FORMS.items()]:
    for _name in _MEMBERS:
        setattr(_combiner, _name, inspect.getattr_static(_form, _name))
    _combiner.assumed_floor = _with_both_keywords(_form.assumed_floor)  # type: ignore[attr-defined]
Combiner._adopt_released_members = classmethod(_adopt)  # type: ignore[assignment,method-assign]
