"""Make filled counts add up.

Square roots and small errors both favour fills that are too low where counts are
rare. The gaps' total has two estimates: the fill's, corrected by its bias on the
held-out cells, and that of the product of means, which has none unless the held-out
cells show one. With the variances ``v_fill`` and ``v_means`` of the two::

    aim = t * means + (1 - t) * (fill - bias),    t = v_fill / (v_fill + v_means)
"""

from typing import NamedTuple

import numpy as np

from .blend import Blend
from .panel import Panel

UNBIASED = "product_of_means"  # the filler that has the observed totals
# A total that is this close, or within a standard error, is left alone.
_CLOSE = 0.01


class Correction(NamedTuple):
    """The corrected fill is ``scale * fill + extra * product of means``."""

    scale: float = 1.0
    extra: float = 0.0

    def __call__(self, fill: np.ndarray, panel: Panel) -> np.ndarray:
        """Correct the fill of a panel's cells."""
        if self == Correction():
            return fill
        return self.scale * fill.clip(0) + self.extra * panel.predictions[UNBIASED]


def correction_of(
    blend: Blend, held_out: Panel, fold: Panel, target: Panel
) -> Correction:
    """What gives counts the right total in the ``target``, given the last ``fold``."""
    units = target.data.units
    if not (units.counts and UNBIASED in target.predictions and target.coords.size):
        return Correction()
    held, gaps = (
        (blend(p.predictions, p.around).clip(0), p.predictions[UNBIASED])
        for p in (held_out, target)
    )
    shares = held_out.around.shares
    n_observed = fold.data.cells.data.n_observed + len(fold.wanted)
    weights, unit = held_out.holdout.weights, units.sizes[0]
    truth = weights @ held_out.holdout.values / unit
    fill, means = (float(np.mean(part / unit)) for part in gaps)
    if min(truth, means) <= 0:
        return Correction()
    misses = [held_out.misses(part) for part in held]
    biases = [weights @ part for part in misses]
    noises = [(weights * part) ** 2 @ (1 / shares) for part in misses]
    # Sampling blurs the held-out cells' total, the gaps' and the observed cells'.
    in_gaps, in_observed = len(weights) / len(gaps[0]), len(weights) / n_observed
    of_fill = noises[0] * (1 + in_gaps)
    of_means = noises[1] * (in_gaps + in_observed) + max(
        biases[1] ** 2 - 4 * noises[1], 0
    )
    trust = of_fill / (of_fill + of_means or 1)
    aim = trust * means + (1 - trust) * max(
        fill - biases[0] * means / (truth + biases[1] or 1), 0
    )
    if abs(aim - fill) <= max(_CLOSE * fill, (trust * of_means) ** 0.5):
        return Correction()
    # A shortfall is spread as the means are, which adds the least error.
    return Correction(aim / fill) if aim < fill else Correction(1, (aim - fill) / means)
