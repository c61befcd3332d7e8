"""What ``aoi-gym evaluate`` prints for a run whose model this user has not named.

All of it is read from the run's files, which may hold anything.
"""

import shlex
from pathlib import Path
from typing import Any

from aoi_gym.cli.printing import print_json, print_table, printable
from aoi_gym.errors import InputError
from aoi_gym.report.text import Table, heading_of, number, objective_text, percent, score_text

NOT_TRUSTED = "the run's model is not one that you have named before, or has moved"

# What results.json says of the training, and not of the policy.
_TRAINING_KEYS = {
    "curve",
    "fallback_share",
    "interrupted",
    "learning_regret",
    "over_budget",
    "seconds",
    "steps_done",
    "steps_used",
}
_AVERAGES = "total_cost", "discounted_cost", "average_cost", "average_age", "request_rate"


def model_flag(model_name: str) -> str:
    """The flag that names a stored model, in a form that is safe to paste into a shell."""
    class_name = model_name.rpartition(":")[2].rpartition(".")[2]
    has_no_file = model_name.startswith("__main__:") or "<locals>" in model_name
    if has_no_file or not model_name.isprintable():
        return f"--model FILE.py:{class_name if class_name.isidentifier() else 'Class'}"
    return f"--model {shlex.quote(model_name)}"


def print_stored_result(
    run: Path, settings: dict[str, Any], model_name: str, *, as_json: bool
) -> None:
    """Print the evaluation that was made when the run ended, and how to make it again."""
    from aoi_gym.learn import runs

    flag = model_flag(model_name)
    results = runs.load_results(run)
    if results is None:
        raise InputError(
            f"{run} has no stored evaluation, and {NOT_TRUSTED}: if you trust its code, add {flag}."
        )
    try:
        table = _table(run.resolve().name, results, objective_text(settings["objective"]))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{run / 'results.json'} is damaged ({error!r:.80}): restore it, or, if you trust the "
            f"model's code, add {flag}."
        ) from None

    if as_json:
        evaluation = {key: value for key, value in results.items() if key not in _TRAINING_KEYS}
        about_run = {
            "system": settings["system"],
            "objective": settings["objective"],
            "unfinished": not runs.is_finished(run),
            "stored": True,
            "recompute_with": flag,
        }
        print_json({"can_stall": None, "doubt": ""} | evaluation | about_run)
        return
    print_table(table)
    if not runs.is_finished(run):
        print("The run was stopped before its end.")
    if results.get("doubt"):
        print(f"Stored warning: {printable(str(results['doubt']))}")
    print(f"These figures are stored, and not recomputed, as {NOT_TRUSTED}.")
    print("If you trust its code, this flag recomputes them. Give the path that its file has here.")
    print(f"  {flag}")


def _table(run_name: str, results: dict[str, Any], objective: str) -> Table:
    """The stored policy beside the stored optimum and baselines."""
    label = f"{run_name} (stored)" if results["exact"] else f"{run_name} (stored, simulated)"
    rows = [results | {"policy": label}, *results.get("baselines", [])]
    averages = [key for key in _AVERAGES if results.get(key) is not None]

    lines = []
    for row in rows:
        cells = [number(_figure(row[key])) for key in averages]
        gap = _figure(row.get("penalised_gap", row["gap"]))
        gap_text = "–" if gap is None else percent(gap)
        score = score_text(
            _figure(row.get("penalised_score", row["score"])), _figure(row.get("score_error"))
        )
        lines.append([str(row["policy"]), *cells, gap_text, score])
    header = ["policy", *map(heading_of, averages), "gap", "score"]
    is_to_bound = results["gap"] is not None and not results.get("optimum_exact", True)
    note = "The gap and the score are against a lower bound on the optimum." if is_to_bound else ""
    return Table(f"Stored evaluation {objective}".strip(), header, lines, note)


def _figure(stored: Any) -> float | None:
    """JSON holds a number that is not finite as text."""
    return None if stored is None else float(stored)
