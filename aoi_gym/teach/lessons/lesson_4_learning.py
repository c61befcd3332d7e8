"""Lesson 4, as a marimo notebook."""

import marimo

__generated_with = "0.26.1"
app = marimo.App()


@app.cell
def _():
    import marimo as mo
    import matplotlib.pyplot as plt

    import aoi_gym
    from aoi_gym.teach import check, solution
    from aoi_gym.teach.discounting import discounted_policy

    return aoi_gym, check, discounted_policy, mo, plt, solution


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    # 4. Learning the thresholds, and what discounting does

    So far we knew $\gamma$ and $\mu$. A learner sees only observations, masks and rewards, where
    the reward is minus the age. **Differential Q-learning** is the Bellman equation with samples
    in place of probabilities. After a slot from $s$ by $a$ to $s'$ with reward $r$:

    $$Q(s, a) \leftarrow Q(s, a) + \alpha \big[ r - \rho + \max_{a'} Q(s', a') - Q(s, a) \big]$$

    The gain $\rho$ estimates the best reward per slot, and learns from the same error. The exact
    solver only watches, and scores the policy as it goes: 0 is zero-wait, and 1 is optimal.
    """)


@app.cell
def _(aoi_gym, plt):
    system = aoi_gym.System(gamma=1, mu=0.1, packets=1, age_cap=100)
    run = aoi_gym.train(system, "tabular", steps=40_000_000, seed=0)
    print(f"learned {run.result.thresholds}, optimal {aoi_gym.solve(system).thresholds}")

    plt.figure(figsize=(6, 3))
    plt.plot([point.steps for point in run.curve], [point.score for point in run.curve], "o-")
    plt.gca().set(xlabel="env steps", ylabel="score", ylim=(0, 1.05))
    plt.gca()
    return (system,)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    Why millions of steps for one number? Near the threshold the two actions differ by about 1 in
    total cost, while the luck of a single update is worth hundreds. And mind the yardstick:
    zero-wait is only 3% above the optimum here, so "97% optimal" could mean that nothing was
    learned.

    ## Discounting changes the question

    Most RL code maximises *discounted* reward, in which a slot $t$ steps ahead counts $d^t$.
    Waiting costs now and pays later, so a discount tilts against it. Below is the best that a
    discounted learner could *ever* reach, found exactly, and judged by the average age that we
    really care about.
    """)


@app.cell
def _(aoi_gym, discounted_policy, system):
    for discount in 0.7, 0.8, 0.95, 0.98:
        result = aoi_gym.evaluate(system, discounted_policy(system, discount))
        print(f"discount {discount}: threshold {result.thresholds[0]}, score {result.score:.2f}")


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    A discount $d$ looks about $1/(1 - d)$ slots ahead, and that must span several round trips. A
    discount near 1 gets the policy right, but makes the values huge and the differences between
    them harder to learn. Subtracting $\rho$ avoids both troubles.

    ## Exercises
    """)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 4.1.** Write the differential update: return the new value of `q`.
    """)


@app.cell
def _(check):
    def answer_4_1(q, reward, gain, best_next, step_size):
        return q + step_size * (reward + 0.9 * best_next - q)  # This is the discounted one.

    check("4.1", answer_4_1)


@app.cell(hide_code=True)
def _(mo):
    mo.md(r"""
    **Exercise 4.2.** Of the discounts 0.9, 0.99, 0.999 and 0.9999, which is the least whose policy
    is exactly optimal for this lesson's system?
    """)


@app.cell
def _(check):
    answer_4_2 = None  # Put your answer here.

    check("4.2", answer_4_2)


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
        print(solution("4.1"), solution("4.2"), sep="\n\n")


if __name__ == "__main__":
    app.run()
