"""An explicit form under limits: whether they can be kept, and the least cost if they can."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.errors import unreachable_limit
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.solvers.optimum import optimise
from aoi_gym.solution import SolverOptions


def check_limits(form: ExplicitForm, limits: Mapping[str, float], options: SolverOptions) -> None:
    """Raise ``InputError`` at the first limit that cannot be kept with those before it."""
    earlier: dict[str, float] = {}
    for name, limit in limits.items():
        mdp = form.mdp._with_costs(form.usage(name))
        if earlier:
            pair_shares = optimum_within(form, earlier, mdp, options).pair_shares
        else:
            optimum = optimise(mdp, options.finer())
            pair_shares = optimum.shares[:, None] * form.always(optimum.actions)
        least = form.long_run_usage(name, pair_shares)
        if not least.keeps(limit, slack=1e-9):
            condition = f", within the limit on {' and on '.join(earlier)}," if earlier else ""
            raise unreachable_limit(name, limit, least.mean, condition)
        earlier[name] = limit


def optimum_within(
    form: ExplicitForm, limits: Mapping[str, float], mdp: MDP, options: SolverOptions
) -> Any:
    """The linear program's answer, for the form's own MDP or that with other costs."""
    # This import loads SciPy's optimisers, which a plain solve does not need.
    from aoi_gym.mdp.solvers.linear_program import optimise_within

    usages = np.array([form.usage(name) for name in limits])
    solve = partial(optimise, options=options.finer(), preferred=form.preferred)
    return optimise_within(mdp, usages, np.array(list(limits.values())), solve)
