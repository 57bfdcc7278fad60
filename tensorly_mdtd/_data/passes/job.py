"""What one pass is asked to do, whichever code does it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from ..._backend.arrays import Tensor, namespace

Triple: TypeAlias = tuple[int, ...]  # for slices, rows and columns

MOST_SUMS = 4


class Step(NamedTuple):
    """A rule's function, with the place of its model and the count of its numbers."""

    function: Callable[..., Any]
    model: int
    n_numbers: int
    vanishes: bool  # where both values are zero


class Plan(NamedTuple):
    """What is fixed when a pass is compiled.

    The cells go through the ``steps``, and the gaps become zeros. The result is
    contracted along ``axis``, 1 or 2, or else its ``terms`` are summed.
    """

    steps: tuple[Step, ...]
    axis: int | None = None
    terms: Step | None = None

    def applied(
        self,
        values: Any,
        models: Sequence[Any],
        numbers: Sequence[Any],
        zeroed: Callable[[Any], Any],
    ) -> Any:
        """The cells or their terms, for arrays or for vectors."""
        for function, model, count, _ in self.steps:
            values = function(values, models[model], *numbers[:count])
            numbers = numbers[count:]
        if self.terms is None:
            return zeroed(values)
        function, model, _, vanishes = self.terms
        if vanishes:
            return function(zeroed(values), zeroed(models[model]), *numbers)
        terms = function(values, models[model], *numbers)
        return [tuple(map(zeroed, term)) for term in terms]


class Job(NamedTuple):
    """The arrays of a pass, with the tensor's axes merged into three."""

    values: Tensor  # of any real dtype, and with anything in the gaps
    observed: Tensor | None
    models: Sequence[Sequence[Tensor]]  # each has three factors
    numbers: Sequence[float]
    matrix: Tensor | None  # of shape (length of the contracted axis, width)

    @property
    def widths(self) -> list[int]:
        """The number of columns in each of the products."""
        matrices = [self.matrix, *(model[0] for model in self.models)]
        return [matrix.shape[1] for matrix in matrices if matrix is not None]

    @property
    def work(self) -> int:
        """The number of multiplications, with reading a cell counted as a few."""
        return math.prod(self.values.shape) * (4 + sum(self.widths))

    def shaped(self, shape: Triple) -> "Job":
        """Merge the axes, which JAX does without a copy only while it compiles."""
        reshape = namespace(self.values).reshape
        observed = None if self.observed is None else reshape(self.observed, shape)
        return self._replace(values=reshape(self.values, shape), observed=observed)

    def result_shape(self, plan: Plan) -> tuple[int, ...]:
        """The width and the two axes that remain, or room for the sums."""
        if plan.axis is None:
            return (MOST_SUMS,)
        shape = self.values.shape
        return self.widths[0], shape[0], shape[3 - plan.axis]


class Box(NamedTuple):
    """A part of a job's tensor."""

    start: Triple
    size: Triple
