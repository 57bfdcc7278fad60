"""What is known about a tensor before any method is tried on it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._arguments.inputs import Inputs
from .layout import Layout
from .local.graph import Graph
from .options import Options
from .units import Units


@dataclass(frozen=True)
class Task:
    """``inputs`` has the data on the layout's grid, and any atoms that were added."""

    inputs: Inputs
    layout: Layout
    units: Units
    graphs: Mapping[int, Graph]
    added: frozenset[int]  # the modes that were given atoms for their order
    non_negative: bool
    options: Options
    rng: np.random.RandomState
