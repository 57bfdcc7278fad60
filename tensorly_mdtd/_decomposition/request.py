"""The checked arguments of one decomposition."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._base.utils import cached_property
from .._solver.state import Settings
from .config import Family, asks_for_cv, read_settings
from .dictionary_selection import sample_of, with_graded_splines
from .fitter import Fit, Fitter
from .init import GivenStart, read_init
from .inputs import Inputs

NO_PENALTY = {"l1_reg": 0, "smoothness": 0, "weight_reg": 0, "refit": False}


@dataclass(frozen=True)
class Request:
    """What to fit. ``options`` and ``init`` are read when the atoms are settled."""

    inputs: Inputs
    rank: int
    family: Family
    options: Mapping[str, Any]  # the keywords of ``read_settings``
    rng: np.random.RandomState
    init: Any = "auto"
    n_init: int = 1
    gaps: str = "auto"
    fixed_modes: Collection[int] = ()

    @cached_property
    def settings(self) -> Settings:
        """The options, for the present dictionaries."""
        return read_settings(self.inputs, **self.options)

    @cached_property
    def start(self) -> GivenStart | str:
        """``init``, for the present dictionaries."""
        positive, converges = self.family.non_negative, self.settings.tol > 0
        return read_init(
            self.init, self.inputs, self.rank, self.fixed_modes, positive, converges
        )

    def with_options(self, **options: Any) -> Self:
        """The same request, with some options changed."""
        return replace(self, options={**self.options, **options})

    def sampled(self, n_cells: int) -> Self:
        """The same request, of about ``n_cells`` of the tensor in memory."""
        inputs, rows = sample_of(self.inputs, n_cells)
        if isinstance(start := self.start, str):
            return replace(self, inputs=inputs)
        pairs = zip(start.factors, rows, strict=True)
        init = start.weights, [factor[some] for factor, some in pairs]
        return replace(self, inputs=inputs, init=init)

    def without_atoms(self, thin: bool = True) -> Self:
        """Make the modes plain; without ``thin``, only where atoms span everything."""
        inputs = self.inputs
        for mode, coding in enumerate(self.inputs.codings):
            if thin or (coding.direct and coding.dimension == inputs.data.shape[mode]):
                inputs = inputs.with_dictionary(mode, None)
        return replace(self, inputs=inputs)

    def made_plain(self, mode: int) -> Self:
        """Take a mode's atoms away, and the options that were meant for them."""
        l1_reg, smoothness = list(self.settings.l1_reg), list(self.settings.smoothness)
        l1_reg[mode] = smoothness[mode] = 0
        word = "cv" if asks_for_cv(self.options["l1_reg"]) else "auto"
        changed = replace(self, inputs=self.inputs.with_dictionary(mode, None))
        return changed.with_options(
            l1_reg=[word if value is None else value for value in l1_reg],
            smoothness=None if self.options.get("smoothness") is None else smoothness,
        )

    @cached_property
    def fitter(self) -> Fitter:
        """The prepared tensor."""
        inputs = with_graded_splines(self.inputs, self.settings.smoothness)
        return Fitter.of(inputs, self.family, self.rng, self.rank)

    def fit(self, monitor: Callable[[Fit], bool] | None = None) -> Fit:
        """Fit with the penalties as they stand."""
        inputs = self.fitter.inputs
        graded = replace(self, inputs=inputs) if inputs.graded else self
        return self.fitter.fit(
            self.rank,
            graded.settings,
            graded.start,
            self.n_init,
            gaps=self.gaps,
            fixed_modes=self.fixed_modes,
            monitor=monitor,
        )
