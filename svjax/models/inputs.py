"""What a model takes as data."""

import math
from dataclasses import KW_ONLY, dataclass

from svjax.exceptions import check_choice


@dataclass(frozen=True)
class Inputs:
    """What a model takes as data. svjax checks and cleans the data by it.

    Args:
        kind: "returns", which can be stale and have a value at risk; "levels"; or a realised "variance".
        least_series, most_series: how many columns `y` may have.
        optional, required: which of "x", "w" and "measured" it uses.
        is_conditional: whether lags or a diffuse start use up the first days, which then have no density.
    """

    kind: str = "levels"
    _: KW_ONLY
    least_series: int = 1
    most_series: float = 1
    optional: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    is_conditional: bool = False

    def __post_init__(self) -> None:
        check_choice("kind of inputs", self.kind, ("returns", "levels", "variance"))

    @property
    def extras(self) -> tuple[str, ...]:
        return self.optional + self.required

    @property
    def is_panel(self) -> bool:
        return self.least_series > 1

    @property
    def are_returns(self) -> bool:
        return self.kind == "returns"


RETURNS_PANEL = Inputs("returns", least_series=2, most_series=math.inf)
