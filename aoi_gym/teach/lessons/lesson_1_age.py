"""Lesson 1, as a marimo notebook."""

import marimo

__generated_with = "0.26.1"
app = marimo.App()


@app.cell
def _():
    import gymnasium as gym
    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import aoi_gym
    from aoi_gym.teach import check, solution

    return aoi_gym, check, gym, mo, np, plt, solution


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    # 1. The age, and why zero-wait is not optimal

    A controller wants fresh readings from a far-away sensor. It sends a request, the sensor takes
    a sample, and the update travels back. In each slot a request in transit arrives with
    probability $\gamma$, and an update with probability $\mu$.

    The **age** $\delta$ is how old the newest sample received is. It rises by one in every slot,
    and at a delivery it drops to that update's travel time. We want its long-run average to be
    low.

    The obvious policy is **zero-wait**: ask again the moment an update arrives. Here it is at
    work.
    """)


@app.cell
def _(gym, plt):
    env = gym.make("AoI/OnePacket-v0", gamma=1, mu=0.1, age_cap=None)
    observation, info = env.reset(seed=3)
    ages = []
    for _ in range(150):
        ages.append(observation[0])
        observation, _, _, _, info = env.step(info["action_mask"][1])  # Send whenever allowed.

    plt.figure(figsize=(8, 2.5))
    plt.stairs(ages, baseline=None)
    plt.gca().set(xlabel="slot", ylabel="age", ylim=(0, None))
    plt.gca()
    return (env,)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    The average age is the area under this saw-tooth, divided by the time. A tooth's area grows
    with the *square* of the time between samples, so a few long gaps cost more than many even
    ones.

    ## A sample that is not worth taking

    Suppose an update took just one slot. The age is 1, and a new sample could hardly improve on
    it. Yet that sample would hold the link for 10 slots on average, growing old on the way. If we
    wait a little, we spend the same trip on a sample that tells us more.

    **Wait-1** does that: it sends only once the age has reached $\beta$. With $\beta = 1$ it is
    zero-wait.
    """)


@app.cell
def _(aoi_gym, np, plt):
    betas = np.arange(1, 20)
    plt.figure(figsize=(6, 3))
    plt.plot(betas, [aoi_gym.closed_form.wait_1(1, 0.1, beta) for beta in betas], "o-")
    plt.gca().set(xlabel="threshold β", ylabel="average age", xticks=betas[::2])
    plt.gca()


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    Doing nothing for a while makes the information *fresher*. Could a cleverer policy do better
    still? `solve` searches all policies, and `evaluate` gives any one policy's exact long run.
    """)


@app.cell
def _(aoi_gym, env):
    system = env.unwrapped.system
    best = aoi_gym.solve(system)
    zero_wait = aoi_gym.evaluate(system, aoi_gym.policies.zero_wait(system))
    print(f"optimum   {best.average_age:.3f}, sending from age {best.thresholds[0]}")
    print(
        f"zero-wait {zero_wait.average_age:.3f}, with {zero_wait.request_rate:.3f} requests a slot"
    )
    print(f"The optimum needs only {best.request_rate:.3f} requests a slot.")


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    The best threshold is the optimum, and it also sends less.

    ## Exercises
    """)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 1.1.** Which $\beta$ is best for $\gamma = 0.7$ and $\mu = 0.1$?
    """)


@app.cell
def _(check):
    answer_1_1 = None  # Put your answer here.

    check("1.1", answer_1_1)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 1.2.** Write an optimal policy for $\gamma = 1$, $\mu = 0.2$. A policy takes a batch
    of observations, one a row with the age in column 0, and returns for each row whether to send.
    """)


@app.cell
def _(check, np):
    def answer_1_2(observations):
        return np.ones(len(observations))  # This is zero-wait. Improve it.

    check("1.2", answer_1_2)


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
        print(solution("1.1"), solution("1.2"), sep="\n\n")


if __name__ == "__main__":
    app.run()
