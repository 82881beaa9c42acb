"""The figures that mlsgd-plot draws. Each is None where the runs have nothing for it."""

from __future__ import annotations

from typing import Callable, Optional

from matplotlib.figure import Figure  # type: ignore

from .fields import fields_figure
from .limits import constraints_figure, sweep_figure
from .progress import convergence_figure, levels_figure, quantiles_figure
from .results import Run
from .schedule import schedule_figure
from .site import map_figure

FIGURES: dict[str, Callable[[list[Run]], Optional[Figure]]] = {
    "fields": fields_figure,
    "convergence": convergence_figure,
    "levels": levels_figure,
    "quantiles": quantiles_figure,
    "map": map_figure,
    "schedule": schedule_figure,
    "constraints": constraints_figure,
    "sweep": sweep_figure,
}
