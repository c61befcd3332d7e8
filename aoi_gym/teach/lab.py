"""The lab: a marimo app. ``aoi-gym lab`` serves it, and passes the system in AOI_GYM_SYSTEM.

Each function named ``_`` is a cell. Its parameters are the names that it reads from other cells,
and it runs again when one of them changes. It shows its last expression. A name that starts with
an underscore is private to its cell.

The cells that make controls do not read the tab, so a control keeps its value while it is hidden.
The cells that show and compute stop unless their tab is open. ``lab_pages`` makes what they show.
"""

import marimo

app = marimo.App(width="medium", app_title="aoi-gym lab")

with app.setup:
    import json
    import os
    import warnings

    import marimo as mo

    EXPLORE, PLAY, WATCH, FURTHER = "Explore", "Play", "Watch", "More problems"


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
def slider(label, value, low, high, step):
    """A slider that reaches ``value``, or None if the system has no such value."""
    if value is None:
        return None
    start = min(low, value)
    stop = max(high, value)
    return mo.ui.slider(start, stop, step, value, label=label, show_value=True, debounce=True)


@app.cell
def _():
    # This cell needs no slow import, so the page appears at once.
    tabs = mo.ui.tabs(dict.fromkeys([EXPLORE, PLAY, WATCH, FURTHER], ""))
    mo.vstack([mo.md("## When should you ask for a fresh sample?"), tabs])
    return (tabs,)


@app.cell
def _():
    with mo.status.spinner("Starting the lab…"):
        from aoi_gym import models
        from aoi_gym.errors import CapWarning
        from aoi_gym.teach import diagram, fields, lab_figures, lab_pages
        from aoi_gym.two_way.system import MAX_CAP, with_fields
        from aoi_gym.two_way.system_file import system_from_dict

    # The page shows the cap's effect itself.
    warnings.simplefilter("ignore", CapWarning)
    initial_system = system_from_dict(json.loads(os.environ["AOI_GYM_SYSTEM"]))
    return MAX_CAP, diagram, fields, initial_system, lab_figures, lab_pages, models, with_fields


@app.cell
def _(MAX_CAP, diagram, initial_system):
    # Each has a name of its own: of quick changes to one mo.ui.dictionary, only the last arrives.
    gamma = slider("Request link's rate, γ", initial_system.gamma, low=0.05, high=1, step=0.05)
    mu = slider("Update link's rate, μ", initial_system.mu, low=0.05, high=1, step=0.05)
    packets = slider("Most active requests, K", initial_system.packets, low=1, high=4, step=1)
    # This is a box and not a slider, so that any cap that is advised can be given. An empty box is
    # no cap, and marimo lets a box start empty only if it has no limits.
    _limits = (1, MAX_CAP) if initial_system.age_cap else (None, None)
    cap = mo.ui.number(*_limits, 1, initial_system.age_cap, debounce=True, label="Age cap")

    _meaning = mo.md(
        """
        A controller sends a **request** to a far-away sensor, which answers with an **update**: a
        fresh sample. The **age** is how long ago the newest sample that has arrived was taken. Each
        step of time, or **slot**, costs that age, and we want its average to be low.

        A link's **rate** is the probability that it delivers its first packet in a slot. A request
        is **active** until its update has arrived. Ages stop growing at the **cap**. Leave that box
        empty for no cap.
        """
    )
    _controls = [control for control in (gamma, mu, packets, cap) if control is not None]
    explanation = mo.vstack([_meaning, diagram("two requests")])
    system_controls = mo.hstack(_controls, wrap=True, justify="start", gap=1)
    return cap, explanation, gamma, mu, packets, system_controls


@app.cell
def _(explanation, system_controls, tabs):
    mo.stop(tabs.value == FURTHER)
    _introductions = {
        EXPLORE: """
            A controller asks a sensor for samples over two slow links, and wants the **age** of its
            newest sample to be low. A **policy** says when to ask, and the **optimum** is the best
            of all policies. **Zero-Wait-k** asks whenever fewer than k requests are active.
            **Wait-1** keeps to one request, and waits until the age is β.
            """,
        PLAY: """
            Now you are the controller. The optimum has played the opening for you, and each click
            plays one slot. It plays on beside you, and its links are lucky in the same slots as
            yours. A choice's **regret** is the cost that it adds on average, whatever the luck.
            """,
        WATCH: """
            **Relative value iteration** finds the optimum by looking one slot further ahead at each
            step. A state's **relative value** is how much more it costs to start there than in the
            empty system at age 1. The **greedy** policy takes the action that looks best so far.
            The optimum always lies between the two bounds.
            """,
    }
    mo.vstack(
        [
            mo.md(_introductions[tabs.value]),
            mo.accordion({"The system, and what its settings mean": explanation}),
            system_controls,
        ]
    )


@app.cell
def _(cap, gamma, initial_system, mu, packets, with_fields):
    _sliders = {"gamma": gamma, "mu": mu, "packets": packets}
    _fields = {name: control.value for name, control in _sliders.items() if control is not None}
    _fields["age_cap"] = None if cap.value is None else int(cap.value)

    def current_system():
        """A function, so that a bad setting is refused where the results would be."""
        return with_fields(initial_system, **_fields)

    return (current_system,)


@app.cell
def _(current_system, lab_pages, tabs):
    mo.stop(tabs.value != EXPLORE)
    with lab_pages.working("Solving…"):
        _page = lab_pages.explore(current_system())
    _page


@app.cell
def _():
    seed = mo.ui.number(0, 9999, 1, value=1, label="Luck of the links (seed)")
    return (seed,)


@app.cell
def _(current_system, seed):
    # A new system or seed starts a new game.
    _ = seed, current_system
    moves, set_moves = mo.state([])
    return moves, set_moves


@app.cell
def _(set_moves):
    def _move_button(label, action):
        def add_moves(count):
            set_moves(lambda earlier: earlier + [action] * count)

        return CountingButton(label, add_moves)

    wait = _move_button("Wait", action=0)
    send = _move_button("Send", action=1)
    again = mo.ui.button(label="Start again", on_change=lambda _: set_moves([]))
    game_buttons = [wait, send, again]
    return again, game_buttons, send, wait


@app.cell
def _(game_buttons, seed, tabs):
    mo.stop(tabs.value != PLAY)
    mo.hstack([*game_buttons, seed], justify="start", wrap=True)


@app.cell
def _(current_system, lab_pages, moves, seed, tabs):
    mo.stop(tabs.value != PLAY)
    # A spinner at each move would make the page flicker.
    with lab_pages.working("" if moves() else "Setting up the game…"):
        _page = lab_pages.play(current_system(), int(seed.value or 0), moves())
    _page


@app.cell
def _(current_system, lab_figures, lab_pages, tabs):
    # The cell below runs after this one, and so clears its figure on any other tab.
    history = step = None
    if tabs.value == WATCH:
        with lab_pages.working("Iterating…"):
            history = lab_figures.record_rvi(current_system())
        # A slider needs two ends, even if RVI took one step.
        _last = max(len(history.bounds), 2)
        step = mo.ui.slider(
            1, _last, value=history.midway, label="Step", show_value=True, full_width=True
        )
    step
    return history, step


@app.cell
def _(history, lab_pages, step):
    mo.stop(step is None)
    lab_pages.watch(history, step.value)


@app.cell
def _(fields, models):
    _titles = {fields.title(name): name for name in models.NEVER_ENDING}
    model_name = mo.ui.dropdown(_titles, "Harvesting", label="Problem", allow_select_none=False)
    return (model_name,)


@app.cell
def _(fields, model_name):
    _defaults = fields.default_texts(model_name.value)
    texts, _set_texts = mo.state(_defaults)

    def _box(field, label):
        def on_change(text):
            _set_texts(lambda earlier: earlier | {field: text})

        # An error names the field, so the label ends with that name.
        return mo.ui.text(
            _defaults[field],
            label=f"{label} <small>({field})</small>",
            debounce=600,
            full_width=True,
            on_change=on_change,
        )

    boxes = [_box(*entry) for entry in fields.labels(model_name.value).items()]
    return boxes, texts


@app.cell
def _(boxes, fields, lab_pages, model_name, tabs):
    mo.stop(tabs.value != FURTHER)
    _summary, _details = fields.manual(model_name.value)
    _grid = lab_pages.grid(boxes, least_width="17rem")
    mo.vstack([model_name, mo.md(_summary), mo.accordion({"How it works": mo.md(_details)}), _grid])


@app.cell
def _(lab_pages, model_name, tabs, texts):
    mo.stop(tabs.value != FURTHER)
    with lab_pages.working("Solving…"):
        _page = lab_pages.further_problem(model_name.value, texts())
    _page


if __name__ == "__main__":
    app.run()
