"""A fitted model in words and tables."""

from ._components import ComponentSummary, Summary, factor_frame, summarize

__all__ = ["ComponentSummary", "Summary", "factor_frame", "summarize"]
