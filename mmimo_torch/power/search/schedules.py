"""The phases of a search, for each way in which its SEs relate. With `sharpens` a soft minimum grows sharper."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from mmimo_torch.power.search.drops import SE
from mmimo_torch.power.search.plan import Phase

Schedule: TypeAlias = Callable[[bool], list[Phase]]


def alone(training: SE, sharpens: bool) -> list[Phase]:
    """Optimise one SE from the start."""
    last = _last(training, sharpens)
    return [last._replace(sharpness=level, tolerance=3e-4) for level in (10, 50) if sharpens] + [last]


def guided(guide: SE, training: SE, guide_fits: bool, sharpens: bool) -> list[Phase]:
    """Optimise a cheap guide, and then polish. A guide that models this link leaves little for costly steps to do."""
    last = _last(training, sharpens)
    if guide is training:
        return [*_sharpening(guide), last] if sharpens else [last]
    if guide_fits and training.costly:
        last = last._replace(tolerance=1e-3, window=1)
    elif guide_fits and training.is_formula:
        last = last._replace(tolerance=1e-3) if sharpens else last._replace(window=4, iterations=5)
    return [*_sharpening(guide), last] if sharpens else [Phase(guide, 0, 1e-4 if training.costly else 2e-5, 5, 6), last]


def on_guide_alone(guide: SE, sharpens: bool) -> list[Phase]:
    """Where polishing would not pay. The guide errs far more than this tolerance."""
    return _sharpening(guide) if sharpens else [Phase(guide, 0, 1e-4, 4, 2)]


def on_few_blocks(layers: Sequence[SE], is_minimum: bool, sharpens: bool) -> list[Phase]:
    """Without a formula: more blocks in each phase. The minimum stays soft, since an exact one would overfit them."""
    phases = [Phase(se, 10 * math.sqrt(getattr(se.layer, "num_blocks", 900)), 1e-3, 4, 1) for se in layers]
    if len(phases) > 1 and not sharpens:  # The first phase has left little to do.
        phases[-1] = phases[-1]._replace(window=1)
    return phases + [phases[-1]._replace(sharpness=3 * phases[-1].sharpness, tolerance=3e-4, window=6)] * is_minimum


def _sharpening(guide: SE) -> list[Phase]:
    return [Phase(guide, 8, 2e-3), Phase(guide, 30, 5e-4), Phase(guide, 150, 2e-4)]


def _last(training: SE, sharpens: bool) -> Phase:
    """Sampling error is far above a formula's tolerance, and each step on samples is costly."""
    if training.is_formula:
        return Phase(training, 1000, 2e-5 if sharpens or training.sampled else 2e-6)
    return Phase(training, 100, 3e-4, 4, 1) if training.costly else Phase(training, 300, 1e-4)


def with_targets(schedule: Schedule) -> list[Phase]:
    """Meet every target with room, and then optimise the objective under a penalty that grows stiffer."""
    feasible, last = [phase._replace(enough=0.03) for phase in schedule(True)], schedule(False)[-1]
    early = [Phase(feasible[0].se, level, 1e-4, holds_targets=True) for level in (5, 10, 20)]
    last = last._replace(tolerance=max(last.tolerance, 2e-5), holds_targets=True)
    last = last._replace(window=10, iterations=10) if last.se.is_formula else last
    if last.se is feasible[0].se and last.se.costly:  # Tracking on blocks ends it, so a rough end will do.
        return [*feasible, *(Phase(last.se, level, 2e-4, 5, 5, True) for level in (5, 15, 40))]
    return [*feasible, *early, *(last._replace(sharpness=level) for level in (20, 40, 80))]
