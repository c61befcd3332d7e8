"""Lesson 3, as a marimo notebook."""

import marimo

__generated_with = "0.26.1"
app = marimo.App()


@app.cell
def _():
    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import aoi_gym
    from aoi_gym.teach import check, solution

    return aoi_gym, check, mo, np, plt, solution


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    # 3. Pipelining, and what the controller knows

    While an update travels back, the request link stands idle. A **second request** could use that
    time. But each link serves one packet at a time, so a sample taken too early waits in a queue
    and grows old there. Does keeping two requests active beat keeping one?
    """)


@app.cell
def _(aoi_gym, np, plt):
    mus = np.linspace(0.2, 1, 17)
    forms = aoi_gym.closed_form
    optimum = np.array(
        [aoi_gym.solve(aoi_gym.System(0.4, mu, packets=2)).average_age for mu in mus]
    )
    plt.figure(figsize=(6, 3))
    for label, form in ("Zero-Wait-1", forms.zero_wait_1), ("Zero-Wait-2", forms.zero_wait_2):
        plt.plot(mus, 100 * ([form(0.4, mu) for mu in mus] / optimum - 1), label=label)
    plt.gca().set(xlabel="update rate μ (γ = 0.4)", ylabel="% above the optimum")
    plt.legend()
    plt.gca()
    return (forms,)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    With a fast update link the queue is rare, and two requests win. With a slow one they lose. In
    between, the optimum beats both by choosing *when* to send the second request.

    ## A second threshold

    The state is now $(\delta, e_b, e_s, E_b, E_s, \Delta_b, \Delta_s)$, with a buffer (b) and a
    server (s) on each link. The optimum has one threshold for the empty system, and one on the age
    $\Delta_s$ of an update in flight: once that update is stale, it is worth starting on its
    successor.
    """)


@app.cell
def _(aoi_gym):
    for rate in 0.2, 0.4, 0.6:
        thresholds = aoi_gym.solve(aoi_gym.System(0.4, rate, packets=2)).thresholds
        print(
            f"μ = {rate}: empty from age {thresholds[0]}, second request from Δ_s = {thresholds[1]}"
        )


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    ## A real controller cannot see the links

    That policy knows the moment at which a request reaches the sensor. A real controller knows
    only when it sent, and what has come back. With `information="local"` it must act on a *belief*
    about where its request is. Here that belief has so simple a form that the optimum can still be
    computed.
    """)


@app.cell
def _(aoi_gym, forms):
    full = aoi_gym.solve(aoi_gym.System(0.4, 0.4, packets=2))
    local = aoi_gym.solve(aoi_gym.System(0.4, 0.4, packets=2, information="local"))
    print(f"full information  {full.average_age:.4f}")
    print(f"local information {local.average_age:.4f}, waits {local.waits}")
    print(f"best zero-wait    {forms.zero_wait_1(0.4, 0.4):.4f}")


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    Read the waits like this. After a delivery, let $u$ be how long the remaining request has had
    the request link. Entry $u$ says how many slots to wait before sending another. The longer that
    request has been out, the likelier it has arrived, and the shorter the wait.

    ## Exercises
    """)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 3.1.** Write an optimal full-information policy for $K = 2$, $\gamma = 0.4$, $\mu =
    0.3$ and a cap of 50, from the columns of the observation.
    """)


@app.cell
def _(check):
    def answer_3_1(observations):
        return observations[:, 2] == 0  # Sends whenever the request link is idle. Improve it.

    check("3.1", answer_3_1)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 3.2.** For $K = 2$, $\gamma = 0.7$ and $\mu = 0.5$, the full optimum gains a little
    over the best zero-wait policy. What share of that gain, from 0 to 1, does a local controller
    lose? Give two decimals.
    """)


@app.cell
def _(check):
    answer_3_2 = None  # Put your answer here.

    check("3.2", answer_3_2)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    ## Solutions

    Set `reveal` to `True` to see them.
    """)


@app.cell
def _(solution):
    reveal = False
    if reveal:
        print(solution("3.1"), solution("3.2"), sep="\n\n")


if __name__ == "__main__":
    app.run()
