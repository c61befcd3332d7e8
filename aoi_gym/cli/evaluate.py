"""``aoi-gym evaluate``."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from aoi_gym.cli.options import Json, SystemFlags, with_problem_flags
from aoi_gym.cli.printing import say
from aoi_gym.cli.train import print_result
from aoi_gym.errors import AoIWarning, InputError, check_whole
from aoi_gym.mdp.model_data import model_from_data
from aoi_gym.report.text import number

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation
    from aoi_gym.exact.problems import Problem


@with_problem_flags
def evaluate(
    flags: SystemFlags,
    run: Annotated[Path, Argument(help="A folder written by train.")],
    deadline: Annotated[int | None, Option(help="Also give P(age > this).")] = None,
    json: Json = False,
) -> None:
    """Measure a run's policy, on its own problem or on one changed by the flags.

    For a model of your own, it imports the file that the run names, unless --model names one.
    """
    from aoi_gym.exact import evaluation
    from aoi_gym.exact.problems import problem_to_dict
    from aoi_gym.learn import runs

    problem, policy = _problem(flags, run, runs.load_settings(run)), runs.load_policy(run)
    result = evaluation.evaluate(problem, policy)
    extra = {"system": problem_to_dict(problem), "unfinished": not runs.is_finished(run)}
    lines = [f"Mean peak age: {number(result.mean_peak_age)}"] if result.mean_peak_age else []
    if deadline is not None:
        late, cap = _past_the_cap(problem, policy, result, check_whole("deadline", deadline, 0))
        chance = late.deadline_probability(deadline)
        extra |= {"deadline_probability": chance, "deadline_age_cap": cap}
        extra["deadline_exact"] = late.exact
        lines.append(f"P(age > {deadline}): {number(chance)}{'' if late.exact else ' (simulated)'}")
    print_result(problem, run.resolve().name, policy, result, extra if json else None)
    if lines and not json:
        print(*lines, sep="\n")


def _problem(flags: SystemFlags, run: Path, settings: dict[str, Any]) -> "Problem":
    """The run's problem with the flags applied, if the policy suits it."""
    from aoi_gym.exact.problems import problem_from_dict, problem_to_dict, view_of
    from aoi_gym.learn.agents.registry import BUILT_IN

    saved = settings["system"]
    name = str(saved.get("model", ""))
    if flags.model and name:
        # The class has perhaps moved, and keeps the fields that it was trained with.
        same = flags.model.rpartition(":")[2].lower() == name.rpartition(":")[2].lower()
        trained_on = model_from_data(saved, flags.model) if same else flags.problem()
        problem = view_of(trained_on).with_fields(**flags.changes)
    else:
        _check_import(name, run)
        try:
            trained_on = problem_from_dict(saved)
        except InputError as error:
            fix = "Name its model with --model." if name else "Restore the file."
            raise InputError(f"{run / 'settings.json'} cannot be used: {error} {fix}") from None
        problem = flags.problem(default=trained_on)

    view, before, now = view_of(problem), view_of(trained_on), problem_to_dict(problem)
    for part in "columns", "actions":
        old, new = tuple(settings.get(part, getattr(before, part))), getattr(view, part)
        if old != new:
            raise InputError(
                f"The policy has the {part} {old}, and this problem {new}: for a system, keep K, "
                "the information, and which links are geometric."
            )
    if saved.get("source") not in (None, now.get("source")):
        note = "The model's file has changed since the run: these figures are for it as it is now."
        warnings.warn(note, AoIWarning, stacklevel=2)
    changed = now.get("fields") != saved.get("fields") if name else problem != trained_on
    recipe = BUILT_IN.get(str(settings.get("agent")))
    if changed and (recipe is None or recipe.knows_form):
        raise InputError(
            f"The policy of {settings.get('agent')} is stored as a table for its own system only: "
            "drop the flags, or pass the policy itself to aoi_gym.evaluate."
        )
    return problem


def _check_import(name: str, run: Path) -> None:
    """A run's folder may come from anyone, so no code inside it is run unasked."""
    source = name.rpartition(":")[0]
    if not source:
        return
    file = Path(source if source.endswith(".py") else source.partition(".")[0]).resolve()
    if file.is_relative_to(run.resolve()):
        raise InputError(
            f"The run's model is {name!r}, which lies inside its folder: if you trust that code, "
            "name it with --model."
        )
    say(f"Importing the run's model, {name}.")


def _past_the_cap(
    problem: "Problem", policy: Any, result: "Evaluation", deadline: int
) -> tuple["Evaluation", int | None]:
    """An evaluation of the same policy whose cap lets ages pass the deadline, and that cap."""
    import numpy as np

    from aoi_gym.exact.evaluation import measure, warn_if_unreliable
    from aoi_gym.exact.problems import view_of
    from aoi_gym.mdp.checked_policy import CheckedPolicy

    view = view_of(problem)
    if view.age_cap is None or deadline < view.age_cap:
        return result, view.age_cap
    say(
        f"The age cap of {view.age_cap} would hide every age above the deadline, so that figure is "
        f"for a cap of {deadline + 1}. The policy still sees ages clipped at {view.age_cap}."
    )
    high, caller = view.bounds()[1], CheckedPolicy(policy)
    # A large model's bounds are not known, and there the ages are what grows.
    high = np.where(high < 2**31, high, view.age_cap).astype(np.float32)

    def clipped(observations: Any, action_masks: Any) -> Any:
        return caller(np.minimum(observations, high), action_masks)

    late, _ = measure(view.with_fields(age_cap=deadline + 1), clipped)
    warn_if_unreliable(late)
    return late, deadline + 1
