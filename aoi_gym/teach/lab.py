"""The lab: a marimo app. ``aoi-gym lab`` serves it, and passes the system in AOI_GYM_SYSTEM.

Each function named ``_`` is a cell. Its parameters are the names that it reads from other cells,
and it runs again when one of them changes. It shows its last expression. A name that starts with
an underscore is private to its cell.
"""

import marimo

app = marimo.App(width="medium", app_title="aoi-gym lab")

with app.setup:
    import html
    import json
    import os
    import warnings

    import marimo as mo

    from aoi_gym import models
    from aoi_gym.errors import CapWarning, InputError
    from aoi_gym.exact.problems import view_of
    from aoi_gym.report import comparison
    from aoi_gym.report.text import Table, number
    from aoi_gym.teach import compare, diagram, fields, game, lab_figures, show_policy
    from aoi_gym.teach.display import Picture, ShownTable
    from aoi_gym.two_way.solvers.optimum import optimum_of
    from aoi_gym.two_way.system import MAX_CAP, with_fields
    from aoi_gym.two_way.system_file import system_from_dict

    # The page shows the cap's effect itself.
    warnings.simplefilter("ignore", CapWarning)
    initial_system = system_from_dict(json.loads(os.environ["AOI_GYM_SYSTEM"]))


@app.function
def overview(problem) -> mo.Html:
    """The optimum of a system or a model, beside its baselines."""
    view = view_of(problem)
    solution = view.solution()
    if solution is None:
        raise InputError(view.no_optimum)

    name = "optimal average cost" if solution.exact else "lower bound on the average cost"
    parts: list[object] = [mo.md(f"The {name} is **{number(solution.average_cost)}**.")]
    advice = view.cap_advice()
    if advice:
        parts.append(mo.md(advice).callout("warn"))

    side_by_side: list[object] = [compare(view)]
    rule = comparison.local_rule(solution)
    if rule:
        side_by_side.append(mo.md("\n".join(rule)))
    elif len(view.actions) == 2:
        # With more actions, only the figure is easy to read.
        side_by_side += [ShownTable(table) for table in comparison.policy_tables(view)]
    parts.append(mo.hstack(side_by_side, justify="start", align="start", wrap=True, gap=2))
    parts.append(show_policy(view))
    return mo.vstack(parts, gap=1)


@app.class_definition
class CountingButton(mo.ui.button):
    """A button that calls ``on_clicks`` with the number of clicks since the last call.

    marimo merges the clicks that come while a cell runs, and its public callbacks do not say how
    many there were. Only its private ``_convert_value`` is given the page's running count, so that
    is overridden here. If marimo stops calling it, or passes something else, merged clicks count as
    one. Quick clicks then play fewer slots, but all that the lab shows is still right.
    """

    clicks_so_far = 0

    def __init__(self, label, on_clicks):
        super().__init__(label=label, on_click=lambda _: 1, on_change=on_clicks)

    def _convert_value(self, value: object) -> int:
        if not isinstance(value, int):
            return 1
        new_clicks = value - self.clicks_so_far
        self.clicks_so_far = value
        # A page that is reloaded counts from the start again.
        return max(new_clicks, 1)


@app.function
def refusal(error: InputError) -> mo.Html:
    return mo.Html(f"<p>{html.escape(str(error))}</p>").callout("warn")


@app.function
def slider(label, value, low, high, step):
    """A slider that reaches ``value``, or None if the system has no such value."""
    if value is None:
        return None
    start = min(low, value)
    stop = max(high, value)
    return mo.ui.slider(start, stop, step, value, label=label, show_value=True, debounce=True)


@app.function
def side_panel(name: str, side: game.Side) -> mo.Html:
    """One side of the game: its totals, and its present slot."""
    totals = mo.md(f"**{name}**: cost {side.cost:g}, regret {side.regret:.3f}")
    return mo.vstack([totals, Picture.from_pixels(side.film.frame(), name)])


@app.function
def last_choices(side: game.Side) -> ShownTable:
    rows = [
        [str(turn.slot), str(turn.age), turn.choice, f"{turn.regret:.3f}"]
        for turn in reversed(side.turns[-6:])
    ]
    return ShownTable(Table("Your last choices", ["slot", "age", "choice", "regret"], rows))


@app.cell
def _():
    # Each has a name of its own: of quick changes to one mo.ui.dictionary, only the last arrives.
    gamma = slider("request rate γ", initial_system.gamma, low=0.05, high=1, step=0.05)
    mu = slider("update rate μ", initial_system.mu, low=0.05, high=1, step=0.05)
    packets = slider("active requests K", initial_system.packets, low=1, high=4, step=1)
    # This is a box and not a slider, so that any cap that is advised can be given. An empty box is
    # no cap, and marimo lets a box start empty only if it has no limits.
    _limits = (1, MAX_CAP) if initial_system.age_cap else (None, None)
    cap = mo.ui.number(*_limits, 1, initial_system.age_cap, debounce=True, label="age cap")
    _controls = [control for control in (gamma, mu, packets, cap) if control is not None]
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
            mo.hstack(_controls, wrap=True, justify="start", gap=2),
        ]
    )
    return cap, gamma, mu, packets


@app.cell
def _(cap, gamma, mu, packets):
    _sliders = {"gamma": gamma, "mu": mu, "packets": packets}
    _fields = {name: control.value for name, control in _sliders.items() if control is not None}
    _fields["age_cap"] = None if cap.value is None else int(cap.value)
    try:
        system = with_fields(initial_system, **_fields)
        # If the system is too large to solve, this says so once, and stops the cells below.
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
    model_name = mo.ui.dropdown(
        models.BUILT_IN, "Harvesting", label="problem", allow_select_none=False
    )
    mo.vstack(
        [
            mo.md("### Further problems\n\nIn these, `TwoWay` means the system above."),
            model_name,
        ]
    )
    return (model_name,)


@app.cell
def _(model_name):
    _texts = fields.default_texts(model_name.value)
    _inputs = {name: mo.ui.text(text, label=name) for name, text in _texts.items()}
    # batch puts each input in place of its {name}.
    _placeholders = "".join("<div>{" + name + "}</div>" for name in _inputs)
    _row = mo.Html(f'<div style="display: flex; flex-wrap: wrap; gap: 1em">{_placeholders}</div>')
    boxes = _row.batch(**_inputs).form(submit_button_label="Solve", bordered=False)

    _summary, _details = fields.manual(model_name.value)
    mo.vstack([mo.md(_summary), mo.accordion({"How it works": mo.md(_details)}), boxes])
    return (boxes,)


@app.cell
def _(boxes, model_name):
    try:
        _output = overview(fields.model_from(model_name.value, boxes.value or {}))
    except InputError as _error:
        _output = refusal(_error)
    _output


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
    def _move_button(label, action):
        def add_moves(count):
            set_moves(lambda earlier: earlier + [action] * count)

        return CountingButton(label, add_moves)

    wait = _move_button("Wait", action=0)
    send = _move_button("Send", action=1)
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
        _you, _optimum = game.play(system, int(seed.value or 0), moves())
    except InputError as _error:
        mo.stop(True, refusal(_error))
    _prompt = (
        "You may send." if _you.film.can_send else "All requests are active: either button waits."
    )
    _panels = [side_panel("You", _you), side_panel("The optimum", _optimum)]
    mo.vstack(
        [
            mo.md(f"Slots played: {len(_you.turns)}. {_prompt}"),
            mo.hstack(_panels, widths="equal"),
            last_choices(_you) if _you.turns else "",
        ]
    )


@app.cell
def _(system):
    try:
        history = lab_figures.record_rvi(system)
    except InputError as _error:
        mo.stop(True, refusal(_error))
    step = mo.ui.slider(
        1,
        # A slider needs two ends, even if RVI took one step.
        max(len(history.bounds), 2),
        value=history.midway,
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
                each step, here for {history.system}. A state's **relative value** is how much
                more it costs to start there than in the empty system at age 1, and the **greedy**
                policy takes the action that looks best so far. The optimum always lies between
                the two bounds.
                """
            ),
            step,
        ]
    )
    return history, step


@app.cell
def _(history, step):
    _step = min(step.value, len(history.bounds))
    _lower, _upper = (number(bound) for bound in history.bounds[_step - 1])
    mo.vstack(
        [
            mo.md(f"After step {_step}, the optimum is between {_lower} and {_upper}."),
            Picture.from_figure(lab_figures.rvi_step(history, _step), "One step of RVI"),
        ]
    )


if __name__ == "__main__":
    app.run()
