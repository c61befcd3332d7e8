"""``aoi-gym evaluate``."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from aoi_gym.cli.options import (
    Discount,
    Horizon,
    Json,
    Limits,
    SystemFlags,
    objective_keywords,
    with_problem_flags,
)
from aoi_gym.cli.printing import say
from aoi_gym.cli.stored_result import NOT_TRUSTED, model_flag, print_stored_result
from aoi_gym.cli.train import print_result
from aoi_gym.errors import AoIWarning, InputError, check_whole
from aoi_gym.learn import trust
from aoi_gym.mdp.definition import model_data
from aoi_gym.report.text import number
from aoi_gym.stored_problems import users_models_in

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation
    from aoi_gym.exact.problems import Problem
    from aoi_gym.views.base import View


@with_problem_flags
def evaluate(
    flags: SystemFlags,
    run: Annotated[Path, Argument(help="A folder written by train.")],
    deadline: Annotated[int | None, Option(help="Also give P(age > this).")] = None,
    limit: Limits = None,
    discount: Discount = None,
    horizon: Horizon = None,
    json: Json = False,
) -> None:
    """Measure a run's policy, on its own problem or on one changed by the flags.

    The objective is the run's own, unless a flag states another. --horizon inf alone gives the
    average cost of a problem that never ends.

    A run's model is imported only if you have trained on it, or name it with --model now or have
    done so before. For any other, the stored evaluation is printed, and no code is run.
    """
    from aoi_gym.learn import runs

    objective = objective_keywords(limit, discount, horizon)
    settings = runs.load_settings(run)
    stored = settings["system"]
    if flags.model and "members" in stored:
        # It names the class of some members, which makes that trusted, and changes nothing.
        replace(flags, changes={}).problem()
        flags = replace(flags, model=None)
    untrusted = [name for name in users_models_in(stored) if not trust.is_trusted(name)]
    if flags.model or not untrusted:
        _recompute(flags, run, settings, deadline, objective, as_json=json)
    elif flags or objective or deadline is not None:
        raise InputError(
            f"These flags need a new evaluation, and {NOT_TRUSTED}: if you trust its code, add "
            f"{model_flag(untrusted[0])}."
        )
    else:
        print_stored_result(run, settings, untrusted[0], as_json=json)


def _recompute(
    flags: SystemFlags,
    run: Path,
    settings: dict[str, Any],
    deadline: int | None,
    objective: dict[str, Any],
    *,
    as_json: bool,
) -> None:
    """Evaluate the stored policy, and print the result."""
    from aoi_gym.exact import evaluation
    from aoi_gym.exact.problems import keywords_of, scorer_of, view_of
    from aoi_gym.learn import runs
    from aoi_gym.stored_problems import problem_to_dict

    trained_on, problem = _problems(flags, run, settings["system"])
    view = view_of(problem)
    policy = runs.load_policy(run)
    _check_policy_fits(policy, view, trained_on, settings)
    _warn_if_model_may_differ(problem, settings["system"])
    scorer = scorer_of(view, **(objective or runs.stored_objective(settings)))
    result = evaluation.evaluate(scorer, policy)

    extra = {
        "system": problem_to_dict(problem),
        "objective": keywords_of(scorer),
        "unfinished": not runs.is_finished(run),
        "stored": False,
    }
    lines = []
    if result.mean_peak_age:
        lines.append(f"Mean peak age: {number(result.mean_peak_age)}")
    if deadline is not None:
        check_whole("deadline", deadline, 0)
        if result.average_cost is None:
            raise InputError(
                "--deadline is about the long run, which a horizon or an episode lacks."
            )
        late_result, cap = _past_the_cap(view, policy, result, deadline)
        probability = late_result.deadline_probability(deadline)
        extra["deadline_probability"] = probability
        extra["deadline_age_cap"] = cap
        extra["deadline_exact"] = late_result.exact
        remark = "" if late_result.exact else " (simulated)"
        lines.append(f"P(age > {deadline}): {number(probability)}{remark}")

    print_result(scorer, run.resolve().name, policy, result, extra if as_json else None)
    if lines and not as_json:
        print(*lines, sep="\n")


def _problems(flags: SystemFlags, run: Path, stored: dict[str, Any]) -> tuple["Problem", "Problem"]:
    """The problem that the run was trained on, and the one that the flags make of it."""
    from aoi_gym.learn import runs
    from aoi_gym.stored_problems import problem_from_dict

    model_name = stored.get("model", "")
    if flags.model and model_name:
        if flags.file or _class_name(flags.model) != _class_name(model_name):
            other_model = flags.problem()
            return other_model, other_model
        # The class has perhaps moved, and keeps the fields that it was trained with.
        model = model_data.model_from_data(stored, flags.model)
        trust.remember(model)
        return model, flags.applied_to(model)

    for name in users_models_in(stored):
        say(f"Importing the run's model, {name}.")
    try:
        trained_on = problem_from_dict(stored, run / runs.PROBLEM)
    except InputError as error:
        fix = "Name its model with --model." if model_name else "Restore the file."
        raise InputError(f"{run / 'settings.json'} cannot be used: {error} {fix}") from None
    if flags.env and flags.env.rpartition(":")[2] == stored.get("env"):
        # The env keeps the arguments that it was trained with, and may now be made again.
        named = replace(trained_on, origin=trained_on.origin.named_by_user(flags.env))
        return trained_on, replace(flags, env=None).problem(default=named)
    return trained_on, flags.problem(default=trained_on)


def _class_name(model_name: str) -> str:
    return model_name.rpartition(":")[2].lower()


def _check_policy_fits(
    policy: Any, view: "View", trained_on: "Problem", settings: dict[str, Any]
) -> None:
    """Raise unless the run's policy can act in the problem of this view."""
    from aoi_gym.exact.problems import view_of
    from aoi_gym.mdp.lookup import LookupPolicy
    from aoi_gym.stored_problems import problem_to_dict

    for part in "columns", "actions":
        # Version 1 stored neither.
        names = settings[part] if part in settings else getattr(view_of(trained_on), part)
        if tuple(names) != getattr(view, part):
            raise InputError(
                f"The policy has the {part} {tuple(names)}, and this problem "
                f"{getattr(view, part)}: for a system, keep K, the information, and which links "
                "are geometric."
            )

    stored = settings["system"]
    if "model" in stored:
        is_changed = problem_to_dict(view.problem).get("fields") != stored.get("fields")
    elif "table" in stored:
        # Such a table has every state, so it also serves another problem with as many.
        is_changed = view.labels != view_of(trained_on).labels
    else:
        is_changed = view.problem != trained_on
    table = getattr(policy, "table", policy)
    if is_changed and isinstance(table, LookupPolicy) and not table.is_whole:
        raise InputError(
            f"The policy of {settings.get('agent')} is stored as a table for its own system only: "
            "drop the flags, or pass the policy itself to aoi_gym.evaluate."
        )


def _warn_if_model_may_differ(problem: "Problem", stored: dict[str, Any]) -> None:
    from aoi_gym.stored_problems import problem_to_dict

    if stored.get("source") not in (None, problem_to_dict(problem).get("source")):
        note = "The model's file has changed since the run: these figures are for it as it is now."
        warnings.warn(note, AoIWarning, stacklevel=2)
    if incomplete := model_data.incomplete_values(stored):
        warnings.warn(
            f"A run's files cannot hold the model's {' and '.join(incomplete)}: these figures are "
            "for what its class gives by default.",
            AoIWarning,
            stacklevel=2,
        )


def _past_the_cap(
    view: "View", policy: Any, result: "Evaluation", deadline: int
) -> tuple["Evaluation", int | None]:
    """An evaluation of the same policy whose cap lets ages pass the deadline, and that cap."""
    import numpy as np

    from aoi_gym.exact.evaluation import measure, simulation_warning
    from aoi_gym.exact.solving import warn_of
    from aoi_gym.mdp.checked_policy import CheckedPolicy

    if view.age_cap is None or deadline < view.age_cap:
        return result, view.age_cap
    higher_cap = deadline + 1
    say(
        f"The age cap of {view.age_cap} would hide every age above the deadline, so that figure is "
        f"for a cap of {higher_cap}. The policy still sees ages clipped at {view.age_cap}."
    )
    _, high = view.bounds()
    # A large model's bounds are not known, and there the ages are what grows.
    high = np.where(high < 2**31, high, view.age_cap).astype(np.float32)
    checked_policy = CheckedPolicy(policy)

    def clipped(observations: Any, action_masks: Any) -> Any:
        return checked_policy(np.minimum(observations, high), action_masks)

    late_result, _ = measure(view.with_fields(age_cap=higher_cap), clipped)
    warn_of(simulation_warning(late_result))
    return late_result, higher_cap
