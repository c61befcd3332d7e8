"""The lab: a marimo app. ``aoi-gym lab`` serves it, and passes the system in AOI_GYM_SYSTEM."""

import marimo

app = marimo.App(width="medium", app_title="aoi-gym lab")

with app.setup:
    import json
    import os
    import warnings

    import marimo as mo

    from aoi_gym.errors import CapWarning, InputError
    from aoi_gym.report import comparison
    from aoi_gym.report.figures import png
    from aoi_gym.report.text import Table
    from aoi_gym.teach import game, views
    from aoi_gym.two_way.cap import cap_advice
    from aoi_gym.two_way.optimum import optimum_of
    from aoi_gym.two_way.system import with_fields
    from aoi_gym.two_way.system_file import system_from_dict

    # The page shows the cap's effect itself.
    warnings.simplefilter("ignore", CapWarning)
    first = system_from_dict(json.loads(os.environ["AOI_GYM_SYSTEM"]))


@app.function
def show(table: Table) -> mo.Html:
    return mo.md(f"**{table.title}**\n\n{table.markdown()}\n{table.note}")


@app.cell
def _():
    def _slider(label, value, low, high, step):
        span = min(low, value), max(high, value)
        return mo.ui.slider(*span, step, value, label=label, show_value=True, debounce=True)

    _ranges = {
        "gamma": ("request rate γ", first.gamma, 0.05, 1, 0.05),
        "mu": ("update rate μ", first.mu, 0.05, 1, 0.05),
        "packets": ("active requests K", first.packets, 1, 4, 1),
        "age_cap": ("age cap", first.age_cap, 5, 150, 5),
    }
    sliders = mo.ui.dictionary({name: _slider(*row) for name, row in _ranges.items() if row[1]})
    mo.vstack(
        [
            mo.md(
                """
                # When should you ask for a fresh sample?

                A request crosses one link, the sensor takes a sample, and the update crosses back.
                The **age** is how old the newest sample received is. Set the system here, then
                explore its optimum, play against it, and watch it being found.
                """
            ),
            mo.hstack(list(sliders.values()), wrap=True, justify="start", gap=2),
        ]
    )
    return (sliders,)


@app.cell
def _(sliders):
    try:
        system = with_fields(first, **sliders.value)
        solution = optimum_of(system).solution
    except InputError as _error:
        mo.stop(True, mo.plain_text(str(_error)).callout("danger"))
    return solution, system


@app.cell
def _(solution, system):
    _advice, _rule = cap_advice(system), comparison.local_rule(solution)
    _name = "optimal average cost" if solution.exact else "lower bound on the average cost"
    mo.vstack(
        [
            mo.md(f"## Explore\n\nThe {_name} is **{solution.average_cost:.4f}**."),
            *([mo.md(_advice).callout("warn")] if _advice else []),
            mo.hstack(
                [
                    show(comparison.comparison_table(system, comparison.reference_rows(system))),
                    mo.md("\n".join(_rule))
                    if _rule
                    else show(comparison.thresholds_table(solution)),
                ],
                widths=[3, 2],
                gap=2,
            ),
            mo.image(png(views.age_distribution(system)), "The age distribution", width=760),
        ]
    )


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
    wait = mo.ui.button(label="Wait", on_change=lambda _: set_moves(lambda old: [*old, 0]))
    send = mo.ui.button(label="Send", on_change=lambda _: set_moves(lambda old: [*old, 1]))
    again = mo.ui.button(label="Start again", on_change=lambda _: set_moves([]))
    mo.vstack(
        [
            mo.md(
                """
                ## Play

                Each click plays one slot. The optimal policy plays beside you, and its links are
                lucky in the same slots as yours. A choice's **regret** is the cost that it adds
                on average, so luck cannot hide it.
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
        mo.stop(True, mo.plain_text(str(_error)).callout("warn"))
    _next = "You may send." if _you.can_send else "All requests are active: either button waits."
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
                            mo.image(side.frame, name, width="100%"),
                        ]
                    )
                    for name, side in _sides.items()
                ],
                widths="equal",
            ),
            show(Table("Your last choices", ["slot", "age", "choice", "regret"], _rows))
            if _rows
            else "",
        ]
    )


@app.cell
def _(system):
    try:
        recording = views.record_rvi(system)
    except InputError as _error:
        mo.stop(True, mo.plain_text(str(_error)).callout("warn"))
    step = mo.ui.slider(
        1, max(len(recording.bounds), 2), label="iteration", show_value=True, full_width=True
    )
    mo.vstack(
        [
            mo.md(
                f"""
                ## Watch

                Relative value iteration looks one slot further ahead at each step, here for
                {recording.system}. The optimum always lies between its two bounds.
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
            mo.image(png(views.rvi_step(recording, _step)), "One step of RVI", width="100%"),
        ]
    )


if __name__ == "__main__":
    app.run()
