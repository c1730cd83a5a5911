"""The keys of a config's `stop`. docs/configs.md describes them."""

from typing import Annotated

from pydantic import Field

from sqdp_cli.core.parameters import Count, Fraction, NonNegative, Parameters, Positive, Seed
from sqdp_cli.methods.base import RuleName


class Stop(Parameters):
    """When a run ends. What is left out depends on the rule."""

    rule: RuleName = "auto"
    tolerance: NonNegative | None = None
    relative_tolerance: NonNegative | None = None
    max_iterations: Count | None = None
    time_limit: Positive | None = None
    min_iterations: Count | None = None
    window: Count | None = Field(default=None, ge=2)
    confidence: Fraction = 0.95
    samples: Annotated[Seed, Field(le=10**7)] | None = None
    milestones: list[Positive] = Field(default_factory=list, max_length=20)

    @property
    def has_tolerance(self) -> bool:
        return self.tolerance is not None or self.relative_tolerance is not None

    @property
    def needs_optimum(self) -> bool:
        return self.rule == "target" or bool(self.milestones)

    @property
    def is_relative(self) -> bool:
        """Whether milestones are relative errors. They are measured as the tolerance is."""
        return self.relative_tolerance is not None and self.tolerance is None
