"""The lab: a marimo app. ``aoi-gym lab`` serves it, and ``lab_settings`` reads its flags.

Each function named ``_`` is a cell. Its parameters are the names that it reads from other cells,
and it runs again when one of them changes. It shows its last expression. A name that starts with
an underscore is private to its cell.

The cells that make controls do not read the tab, so a control keeps its value while it is hidden.
The cells that show and compute stop unless their tab is open. ``lab_pages`` makes what they show.
"""

import marimo

app = marimo.App(width="medium", app_title="aoi-gym lab", css_file="lab.css")

with app.setup:
    import warnings

    import marimo as mo

    EXPLORE, PLAY, WATCH, FURTHER = "Explore", "Play", "Watch", "More problems"
    THE_SYSTEM, ANOTHER, OWN = "the two-way system", "another problem", "Your problem"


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
        super().__init__(label=label, on_click=lambda _: 1, on_change=on_clicks, full_width=True)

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
    mo.md("## When should you ask for a fresh sample?")


@app.cell
def _():
    with mo.status.spinner("Starting the lab…"):
        from aoi_gym import models
        from aoi_gym.errors import AoIWarning
        from aoi_gym.exact.problems import scorer_of
        from aoi_gym.teach import diagram, fields, lab_pages, lab_settings, lab_watch
        from aoi_gym.two_way.system import MAX_CAP, with_fields

    # The page shows the warnings itself.
    warnings.simplefilter("ignore", AoIWarning)
    initial_system = lab_settings.initial_system()
    has_own = lab_settings.has_own_problem()
    return (
        MAX_CAP,
        diagram,
        fields,
        has_own,
        initial_system,
        lab_pages,
        lab_settings,
        lab_watch,
        models,
        scorer_of,
        with_fields,
    )


@app.cell
def _(has_own):
    _names = EXPLORE, PLAY, WATCH, FURTHER
    tabs = mo.ui.tabs(dict.fromkeys(_names, ""), value=FURTHER if has_own else EXPLORE)
    watched = mo.ui.radio(
        [THE_SYSTEM, ANOTHER], ANOTHER if has_own else THE_SYSTEM, inline=True, label="Solve"
    )
    tabs
    return tabs, watched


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
def _(lab_pages, tabs, watched):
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
            **Value iteration** finds the optimum by looking one step further ahead each time. A
            state's **value** is what a run from there costs, or earns. In a problem that never
            ends it is **relative** to the start. The **greedy** policy takes the action that looks
            best so far, and is marked where that differs from the optimum.
            """,
        FURTHER: "",
    }
    shows_model = tabs.value == FURTHER or (tabs.value == WATCH and watched.value == ANOTHER)
    mo.vstack(
        [
            lab_pages.hiding(system=shows_model, model=not shows_model),
            mo.md(_introductions[tabs.value]),
            watched if tabs.value == WATCH else "",
        ]
    )
    return (shows_model,)


@app.cell
def _(explanation, lab_pages, system_controls):
    _meaning = mo.accordion({"The system, and what its settings mean": explanation})
    lab_pages.section("system", [_meaning, system_controls])


@app.cell
def _(fields, has_own, models):
    _titles = {OWN: None} if has_own else {}
    _titles |= {fields.title(name): name for name in models.BUILT_IN}
    _first = OWN if has_own else "Harvesting"
    model_name = mo.ui.dropdown(_titles, _first, label="Problem", allow_select_none=False)
    return (model_name,)


@app.cell
def _(fields, lab_pages, model_name):
    _name = model_name.value
    _defaults = fields.default_texts(_name) if _name else {}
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

    boxes, _parts = [], [model_name]
    if _name:
        boxes = [_box(*entry) for entry in fields.labels(_name).items()]
        _summary, _details = fields.manual(_name)
        _parts += [mo.md(_summary), mo.accordion({"How it works": mo.md(_details)})]
    lab_pages.section("model", [*_parts, lab_pages.grid(boxes, least_width="17rem")])
    return boxes, texts


@app.cell
def _(fields, lab_settings, model_name, scorer_of, texts):
    _name, _texts = model_name.value, texts()

    def current_model():
        """Under its objective. Like ``current_system``, it is made where the results would be."""
        return scorer_of(fields.model_from(_name, _texts)) if _name else lab_settings.own_problem()

    return (current_model,)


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
    return again, send, wait


@app.cell
def _(lab_pages, send, tabs, wait):
    mo.stop(tabs.value != PLAY)
    lab_pages.large_buttons(wait, send)


@app.cell
def _(current_system, lab_pages, moves, seed, tabs):
    mo.stop(tabs.value != PLAY)
    # A spinner at each move would make the page flicker.
    with lab_pages.working("" if moves() else "Setting up the game…"):
        _page = lab_pages.play(current_system(), int(seed.value or 0), moves())
    _page


@app.cell
def _(again, seed, tabs):
    mo.stop(tabs.value != PLAY)
    mo.hstack([again, seed], justify="start", wrap=True)


@app.cell
def _(current_model, current_system, lab_pages, lab_watch, shows_model, tabs):
    # The cells below run after this one, and so clear their figures on any other tab.
    history, _notice = None, ""
    if tabs.value == WATCH:
        with lab_pages.working("Iterating…", stops=False):
            if shows_model:
                history = lab_watch.History(current_model())
            else:
                history, _notice = lab_pages.watched_system(current_system())
        if history:
            mo.output.replace(_notice)
    step, set_step = mo.state(1)
    return history, set_step, step


@app.cell
def _(history, lab_pages, set_step):
    mo.stop(history is None)

    def _step_button(label, direction):
        def move(count):
            set_step(lambda now: min(max(now + direction * count, 1), len(history)))

        return CountingButton(label, move)

    back, forward = _step_button("Back", -1), _step_button("Next step", 1)
    lab_pages.large_buttons(back, forward)
    return back, forward


@app.cell
def _(history, set_step, step):
    mo.stop(history is None)
    # A slider needs two ends, even if there is only one step.
    step_slider = mo.ui.slider(
        1,
        max(len(history), 2),
        value=step(),
        label="Step",
        debounce=True,
        full_width=True,
        on_change=lambda value: set_step(min(value, len(history))),
    )
    step_slider
    return (step_slider,)


@app.cell
def _(history, lab_pages, step):
    mo.stop(history is None)
    with lab_pages.working(""):
        _page = lab_pages.watch(history, step())
    _page


@app.cell
def _(current_model, lab_pages, tabs):
    mo.stop(tabs.value != FURTHER)
    with lab_pages.working("Solving…"):
        _page = lab_pages.further_problem(current_model())
    _page


if __name__ == "__main__":
    app.run()
