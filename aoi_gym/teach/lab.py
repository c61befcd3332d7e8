"""The lab: a marimo app. ``aoi-gym lab`` serves it, and passes the system in AOI_GYM_SYSTEM."""

import marimo

app = marimo.App(width="medium", app_title="aoi-gym lab")

with app.setup:
    import html
    import json
    import os
    import warnings
    from typing import Any

    import marimo as mo

    from aoi_gym import models
    from aoi_gym.errors import CapWarning, InputError
    from aoi_gym.exact.problems import view_of
    from aoi_gym.report import comparison
    from aoi_gym.report.text import Table
    from aoi_gym.teach import compare, diagram, fields, game, lab_figures, show_policy
    from aoi_gym.teach.display import Picture, ShownTable
    from aoi_gym.two_way.solvers.optimum import optimum_of
    from aoi_gym.two_way.system import MAX_CAP, with_fields
    from aoi_gym.two_way.system_file import system_from_dict

    # The page shows the cap's effect itself.
    warnings.simplefilter("ignore", CapWarning)
    first = system_from_dict(json.loads(os.environ["AOI_GYM_SYSTEM"]))


@app.function
def overview(problem) -> mo.Html:
    """The optimum of a system or a model, beside its baselines."""
    view = view_of(problem)
    table = compare(problem)
    solution: Any = view.solution()
    name = "optimal average cost" if solution.exact else "lower bound on the average cost"
    advice, rule = view.cap_advice(), comparison.local_rule(solution)
    beside: list[Any] = [mo.md("\n".join(rule))] if rule else []
    # With more actions, only the figure is easy to read.
    if len(view.actions) == 2 and not rule:
        beside = list(map(ShownTable, comparison.policy_tables(problem)))
    return mo.vstack(
        [
            mo.md(f"The {name} is **{solution.average_cost:.4f}**."),
            *([mo.md(advice).callout("warn")] if advice else []),
            mo.hstack([table, *beside], justify="start", align="start", wrap=True, gap=2),
            show_policy(problem),
        ],
        gap=1,
    )


@app.class_definition
class Clicks(mo.ui.button):
    """marimo merges clicks that come while a cell runs. This button's value counts them."""

    counted = 0

    def _convert_value(self, value: int) -> int:
        new, self.counted = value - self.counted, value
        return max(new, 1)


@app.function
def refusal(error: InputError) -> mo.Html:
    return mo.Html(f"<p>{html.escape(str(error))}</p>").callout("warn")


@app.cell
def _():
    def _slider(label, value, low, high, step):
        span = min(low, value), max(high, value)
        return mo.ui.slider(*span, step, value, label=label, show_value=True, debounce=True)

    # Each has a name of its own: of quick changes to one mo.ui.dictionary, only the last arrives.
    gamma = first.gamma and _slider("request rate γ", first.gamma, 0.05, 1, 0.05)
    mu = first.mu and _slider("update rate μ", first.mu, 0.05, 1, 0.05)
    packets = _slider("active requests K", first.packets, 1, 4, 1)
    # A box and not a slider, so that any cap that is advised can be given.
    cap = mo.ui.number(1, MAX_CAP, 1, first.age_cap, debounce=True, label="age cap")
    mo.vstack(
        [
            mo.md(
                """
                # When should you ask for a fresh sample?

                The **age** is how long ago the sink's newest sample was taken. Each step of time,
                or **slot**, costs that age. A request is **active** until its update is delivered,
                and at most K may be active. Ages stop growing at the **cap**. Set the system here,
                then explore its optimum, play against it, and watch it being found.
                """
            ),
            diagram("two requests"),
            mo.hstack(
                [each for each in (gamma, mu, packets, cap) if each is not None],
                wrap=True,
                justify="start",
                gap=2,
            ),
        ]
    )
    return cap, gamma, mu, packets


@app.cell
def _(cap, gamma, mu, packets):
    _sliders = {"gamma": gamma, "mu": mu, "packets": packets}
    _given = {name: slider.value for name, slider in _sliders.items() if slider is not None}
    try:
        system = with_fields(first, **_given, age_cap=cap.value and int(cap.value))
        optimum_of(system)
    except InputError as _error:
        mo.stop(True, refusal(_error))
    return (system,)


@app.cell
def _(system):
    mo.vstack(
        [
            mo.md(
                """
                ## Explore

                The **optimum** is the best of all policies. **Zero-Wait-k** sends whenever fewer
                than k requests are active, and a **threshold** policy waits until the newest
                sample is old enough. The **gap** is how far a policy's cost is above the optimum.
                """
            ),
            overview(system),
            Picture.from_figure(lab_figures.age_distribution(system), "The age distribution"),
        ]
    )


@app.cell
def _():
    kind = mo.ui.dropdown(models.BUILT_IN, "Harvesting", label="problem", allow_select_none=False)
    mo.vstack(
        [
            mo.md("### Further problems\n\nIn these, `TwoWay` means the system above."),
            kind,
        ]
    )
    return (kind,)


@app.cell
def _(kind):
    _texts, (_summary, _manual) = fields.default_texts(kind.value), fields.manual(kind.value)
    _row = "".join(f"<div>{{{name}}}</div>" for name in _texts)
    boxes = (
        mo.Html(f'<div style="display: flex; flex-wrap: wrap; gap: 1em">{_row}</div>')
        .batch(**{name: mo.ui.text(text, label=name) for name, text in _texts.items()})
        .form(submit_button_label="Solve", bordered=False)
    )
    mo.vstack([mo.md(_summary), mo.accordion({"How it works": mo.md(_manual)}), boxes])
    return (boxes,)


@app.cell
def _(boxes, kind):
    try:
        _shown = overview(fields.model_from(kind.value, boxes.value or {}))
    except InputError as _error:
        _shown = refusal(_error)
    _shown


@app.cell
def _():
    seed = mo.ui.number(0, 9999, 1, value=1, label="link randomness (seed)")
    return (seed,)


@app.cell
def _(seed, system):
    # A new system or seed starts a new game.
    _ = seed, system
    moves, set_moves = mo.state([])
    return moves, set_moves


@app.cell
def _(seed, set_moves):
    wait = Clicks(label="Wait", on_change=lambda count: set_moves(lambda old: old + [0] * count))
    send = Clicks(label="Send", on_change=lambda count: set_moves(lambda old: old + [1] * count))
    again = mo.ui.button(label="Start again", on_change=lambda _: set_moves([]))
    mo.vstack(
        [
            mo.md(
                """
                ## Play

                This is the system set at the top. The optimum has played the opening for you, and
                now each click plays one slot. It plays on beside you, and its links are lucky in
                the same slots as yours. A choice's **regret** is the cost that it adds on average,
                so luck cannot hide it.
                """
            ),
            mo.hstack([wait, send, again, seed], justify="start"),
        ]
    )
    return again, send, wait


@app.cell
def _(moves, seed, system):
    try:
        _you, _best = game.play(system, int(seed.value or 0), moves())
    except InputError as _error:
        mo.stop(True, refusal(_error))
    _next = (
        "You may send." if _you.film.can_send else "All requests are active: either button waits."
    )
    _rows = [
        [str(turn.slot), str(turn.age), turn.choice, f"{turn.regret:.3f}"]
        for turn in reversed(_you.turns[-6:])
    ]
    _sides = {"You": _you, "The optimum": _best}
    mo.vstack(
        [
            mo.md(f"Slots played: {len(_you.turns)}. {_next}"),
            mo.hstack(
                [
                    mo.vstack(
                        [
                            mo.md(f"**{name}**: cost {side.cost:g}, regret {side.regret:.3f}"),
                            Picture.from_pixels(side.film.frame(), name),
                        ]
                    )
                    for name, side in _sides.items()
                ],
                widths="equal",
            ),
            ShownTable(Table("Your last choices", ["slot", "age", "choice", "regret"], _rows))
            if _rows
            else "",
        ]
    )


@app.cell
def _(system):
    try:
        recording = lab_figures.record_rvi(system)
    except InputError as _error:
        mo.stop(True, refusal(_error))
    step = mo.ui.slider(
        1,
        max(len(recording.bounds), 2),
        value=recording.midway,
        label="iteration",
        show_value=True,
        full_width=True,
    )
    mo.vstack(
        [
            mo.md(
                f"""
                ## Watch

                **Relative value iteration** finds the optimum by looking one slot further ahead at
                each step, here for {recording.system}. A state's **relative value** is how much
                more it costs to start there than in the empty system at age 1, and the **greedy**
                policy takes the action that looks best so far. The optimum always lies between
                the two bounds.
                """
            ),
            step,
        ]
    )
    return recording, step


@app.cell
def _(recording, step):
    _step = min(step.value, len(recording.bounds))
    _low, _high = recording.bounds[_step - 1]
    mo.vstack(
        [
            mo.md(f"After step {_step}, the optimum is between {_low:.4f} and {_high:.4f}."),
            Picture.from_figure(lab_figures.rvi_step(recording, _step), "One step of RVI"),
        ]
    )


if __name__ == "__main__":
    app.run()
