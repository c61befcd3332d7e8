"""Lesson 2, as a marimo notebook."""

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
    # 2. From the system to an MDP, the Bellman equation and RVI

    A Markov decision process needs a **state** that holds all that matters for the future. With
    one request at a time it is $(\delta, e_s, E_s, \Delta_s)$: the age, whether a request is on
    its way, whether an update is, and that update's age. How long the request has travelled does
    not matter, since a geometric link has no memory.

    The **actions** are idle and send, and a slot **costs** the age that it ends with. Capping the
    age makes the states finite. Here is where each action leads from the empty system at age 3.
    """)


@app.cell
def _(aoi_gym):
    system = aoi_gym.System(gamma=0.4, mu=0.2, packets=1, age_cap=40)
    mdp = aoi_gym.build_mdp(system)
    here = mdp.states.tolist().index([3, 0, 0, 0])
    for action, name in enumerate(["idle", "send"]):
        row = mdp.transitions[action][[here]]
        for target, chance in zip(row.indices, row.data, strict=True):
            print(f"{name}: to {mdp.states[target].astype(int)} with probability {chance:g}")
    return mdp, system


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    ## The Bellman equation

    The task never ends, so total costs are infinite, and we minimise the cost per slot, $g$. What
    stays finite is the **relative value** $V(s)$: how much more it costs, in all, to start from
    $s$ than from a reference state. The optimum satisfies

    $$g + V(s) = \min_a \Big[ C(s, a) + \sum_{s'} P(s' \mid s, a)\, V(s') \Big].$$

    Call the bracket $Q(s, a)$, and the whole right-hand side $(TV)(s)$. **Relative value
    iteration** (RVI) applies $T$ over and over, and subtracts the reference state's value to keep
    the numbers small. For any $V$, the optimum $g$ lies between the least and the greatest entry
    of $TV - V$, so we always know how close we are.
    """)


@app.cell
def _(mdp, np, plt):
    values, bounds = np.zeros(len(mdp.states)), []
    for _ in range(120):
        q = mdp.costs + np.column_stack([matrix @ values for matrix in mdp.transitions])
        change = q.min(axis=1) - values
        bounds.append((change.min(), change.max()))
        values = values + change - change[0]

    plt.figure(figsize=(6, 3))
    plt.plot(bounds, label=["lower bound", "upper bound"])
    plt.gca().set(xlabel="iteration", ylabel="average age")
    plt.legend()
    plt.gca()
    return bounds, q


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    ## The policy falls out

    In each state, take the action with the lower $Q$. Where sending's $Q$ is the higher one, the
    difference is the **regret** of sending: what that mistake adds to the total cost.
    """)


@app.cell
def _(aoi_gym, bounds, mdp, q, system):
    for age in range(1, 6):
        idle, send = q[mdp.states.tolist().index([age, 0, 0, 0])]
        print(f"age {age}: Q(send) - Q(idle) = {send - idle:+.3f}")
    best = aoi_gym.solve(system)
    print(f"Our loop: {bounds[-1][1]:.5f}. The library: {best.average_age:.5f}, {best.thresholds}")


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    One caution: if the system runs like clockwork, as at $\gamma = \mu = 1$, this loop can swing
    for ever. The library's RVI moves only part of the way to $TV$, which cures that.

    ## Exercises
    """)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 2.1.** With one request at a time and a cap of 10, how many states can be reached
    from the empty system at age 1? Count them on paper first.
    """)


@app.cell
def _(check):
    answer_2_1 = None  # Put your answer here.

    check("2.1", answer_2_1)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 2.2.** Write the Bellman update: from an MDP and values $V$, return $TV$.
    """)


@app.cell
def _(check):
    def answer_2_2(mdp, values):
        return mdp.costs[:, 0] + mdp.transitions[0] @ values  # This only ever idles.

    check("2.2", answer_2_2)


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
        print(solution("2.1"), solution("2.2"), sep="\n\n")


if __name__ == "__main__":
    app.run()
