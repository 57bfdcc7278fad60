"""Step from one candidate to a better neighbour, each fit starting from the last."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

from ..fitter import Fit
from .search_space import Candidate, Move, SearchSpace

LONGEST_WALK = 8


class Tried(Protocol):
    """A candidate, and its fit to the training cells."""

    @property
    def candidate(self) -> Candidate: ...
    @property
    def fit(self) -> Fit: ...


Trial = TypeVar("Trial", bound=Tried)


class Walker(ABC, Generic[Trial]):
    """The order in which settings are tried. Subclasses fit and judge them."""

    @abstractmethod
    def attempt(self, start: Trial, candidate: Candidate, effort: float = 0.7) -> Trial:
        """Fit a candidate from another's model. ``effort`` scales the sweeps."""

    @abstractmethod
    def better(self, best: Trial, other: Trial, weaker: bool = False) -> Trial:
        """Keep ``best`` unless ``other``, whose penalty may be ``weaker``, beats it."""

    @property
    def is_spent(self) -> bool:
        """Whether to stop refining."""
        return False

    def walk(self, start: Trial, move: Move) -> Trial:
        """Repeat a move in one direction while it helps, or else in the other."""
        best = start
        for direction in (1, -1):
            for _ in range(LONGEST_WALK):
                candidate = move(best.candidate, best.fit.state, direction)
                if candidate == best.candidate or self.is_spent:
                    break
                moved = self.attempt(best, candidate)
                if self.better(best, moved, direction < 0) is best:
                    break
                best = moved
            if best is not start:
                break
        return best

    def along_penalties(self, best: Trial, space: SearchSpace) -> Trial:
        """Walk along all the penalties together, and then along each setting."""
        for move in (space.all_penalties, *space.single_settings()):
            best = self.walk(best, move)
        return best

    def with_refits(self, best: Trial, space: SearchSpace) -> Trial:
        """Try the two kinds of refit, which suit data that truly has sparse codes."""
        if space.refit is None and best.fit.settings.penalised:
            other = replace(best.candidate, refit=not best.candidate.refit)
            best = self.better(best, self.attempt(best, other, effort=2))
        if space.refit is not False and None in space.l1_reg:
            other = space.selective(best.candidate, best.fit.noise)
            best = self.better(best, self.attempt(best, other, effort=2))
        return best
