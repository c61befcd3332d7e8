"""Value iteration as the lab shows it: any step, on request, beside the optimum."""

from functools import partial
from itertools import islice

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.scorer import Scorer
from aoi_gym.report.figures import COLOURS, legend_below, new_figure, whole_number_ticks
from aoi_gym.report.policy import policy_report
from aoi_gym.report.text import number
from aoi_gym.teach.algorithms import iterations
from aoi_gym.teach.display import Picture
from aoi_gym.two_way.dynamics.explicit import most_states
from aoi_gym.two_way.system import System, with_fields

# These limits keep each step quick enough to follow a button.
_MAX_STATES = 150_000
_MAX_CAP = 500
_MAX_STEPS = 1000
# The page shows four decimals.
_CLOSED = 2e-5


def within_reach(system: System) -> System:
    """The system with full information, and with its cap lowered if it has too many states."""
    cap = min(system.age_cap or _MAX_CAP, _MAX_CAP)
    while cap > 1 and most_states(system, cap) > _MAX_STATES:
        cap -= 1
    return with_fields(system, age_cap=cap, information="full")


class History:
    """What each step says of the optimum. The values would fill the memory, so they are not kept.

    Attributes:
        estimates: Shape (steps, 2): two bounds on the average cost, or else the start's value
            in both columns.
    """

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.terms = policy_report(scorer).value_terms
        self.has_bounds = scorer.objective == AVERAGE
        estimates = []
        for step in islice(iterations(scorer), _MAX_STEPS):
            lower, upper = step._estimates
            estimates.append((lower, upper))
            if self.has_bounds and upper - lower < _CLOSED:
                break
        self.estimates = np.sort(self.terms.shown(np.array(estimates)), axis=1)
        self.optimum = self.terms.shown(scorer.solve().cost)

    def __len__(self) -> int:
        return len(self.estimates)

    def sentence(self, step: int) -> str:
        lower, upper = map(number, self.estimates[step - 1])
        if self.has_bounds:
            found = f"the optimum is known to be between {lower} and {upper}"
        else:
            found = f"the value of the start is {lower}"
        text = f"After step {step} of {len(self)}, {found}. The optimum is {number(self.optimum)}."
        return text + f" Only the first {_MAX_STEPS:,} steps are shown." * (len(self) == _MAX_STEPS)

    def pictures(self, step: int) -> list[Picture]:
        """The estimates, the values and the greedy policy, each apart so that they fit a phone."""
        (iteration,) = islice(iterations(self.scorer), step - 1, step)
        drawings = iteration._drawings()
        drawings.insert(0, partial(self._draw_estimates, step))
        pictures = []
        for draw in drawings:
            figure, (panel,) = new_figure(size=(4.2, 3.5))
            draw(panel)
            pictures.append(Picture.from_figure(figure, panel.get_title()))
        return pictures

    def _draw_estimates(self, step: int, panel: Axes) -> None:
        steps = np.arange(1, len(self) + 1)
        names = ["lower bound", "upper bound"] if self.has_bounds else ["value of the start"]
        for name, line, colour in zip(names, self.estimates.T, COLOURS[2:], strict=False):
            panel.plot(steps, line, color="#dddddd")
            panel.plot(steps[:step], line[:step], "o-", markevery=[-1], color=colour, label=name)
        panel.axhline(self.optimum, color="black", linestyle="--", linewidth=1, label="optimum")
        panel.set_title("Closing in on the optimum", fontsize=10)
        panel.set(xlabel="step", ylabel=self.terms.name, xlim=(0, len(self) + 1))
        whole_number_ticks(panel.xaxis)
        legend_below(panel)
