"""Bring runs/reference up to date, and copy its tables and figure into the README and the manual.

Training writes a file for each run into runs/reference/GROUP/results/, which git ignores. Only
missing runs are trained, so it may be stopped at any time.

Publishing folds those files into GROUP/records.jsonl, and makes the reports and tables from that.
An agent's records in a group are replaced only once all its new runs there are done, so no table
mixes two revisions.

With no flags the script does both. With --part, --agent or --steps it trains just those runs, and
publishes nothing. With --publish it trains nothing.
"""

import argparse
import json
import os
import re
import sys
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from held_out_problems import HELD_OUT
from textbook_problems import TEXTBOOK

from aoi_gym import System
from aoi_gym.bench import records, suite
from aoi_gym.bench.jobs import plan
from aoi_gym.bench.policy_tables import count_true
from aoi_gym.bench.report import Report
from aoi_gym.bench.selection import missing_jobs, stored_results
from aoi_gym.bench.standings import label_of, values
from aoi_gym.bench.statistics import coverage
from aoi_gym.bench.workers import run_jobs
from aoi_gym.exact.problems import scorer_of
from aoi_gym.files import to_json, write_atomically
from aoi_gym.report.comparison import reference_rows
from aoi_gym.report.text import Table, number

REFERENCE = Path("runs/reference")
LADDER_FIGURE = REFERENCE / "paper" / "ladder.png"
# These groups keep their bounds and simple rules in rules.json, as they take a while to simulate.
FLEET_GROUPS = {"fleet": suite.FLEET, "channels": suite.CHANNELS}
PAGES = [Path("README.md"), *sorted(Path("docs").glob("*.md"))]
AGENTS = suite.LADDER_AGENTS
LEARNERS = ["ppo", "dqn", "tabular"]
METHODS = {
    "ppo": "PPO, a policy network, adapted to these problems",
    "dqn": "DQN, a value network, adapted likewise",
    "tabular": "Q-learning on a table",
    "plain": "PPO as a user would first set it up",
}


class Part(NamedTuple):
    """Some of a group's runs. A budget of None is the default of ``train``."""

    group: str
    problems: dict
    agents: list[str]
    budget: int | None
    seeds: int
    discount: float | None = None


SLOW_LINKS = {
    f"K{packets}-mu{mu}": System(gamma=0.4, mu=mu, packets=packets)
    for mu in (0.05, 0.02, 0.01)
    for packets in (1, 2)
}
SUITE_GROUPS = {
    "paper": suite.PAPER,
    "classic": suite.CLASSIC,
    "models": suite.MODELS,
    "extended": suite.GENERAL | suite.LOCAL,
}
DISCOUNTS = {"discount-0.9": 0.9, "discount-0.99": 0.99}
# The cheapest and most important come first.
PARTS = [
    Part("paper", suite.PAPER, AGENTS, 10**4, 5),
    *(
        Part(group, problems, AGENTS, budget, 5)
        for budget in (10**6, 10**5)
        for group, problems in SUITE_GROUPS.items()
    ),
    Part("limited", suite.LIMITED, suite.AGENTS, 10**6, 5),
    *(
        Part(group, suite.PAPER | suite.CLASSIC, LEARNERS, 10**6, 5, discount)
        for group, discount in DISCOUNTS.items()
    ),
    Part("episodes", suite.problems_in("episodes"), [*LEARNERS, "plain"], 10**6, 5),
    Part("slow", SLOW_LINKS, ["ppo"], None, 3),
    Part("textbook", TEXTBOOK, [*LEARNERS, "plain"], 10**6, 5),
    Part("held-out", HELD_OUT, [*LEARNERS, "plain"], 10**6, 5),
    *(Part(group, fleets, ["ppo", "plain"], 10**6, 5) for group, fleets in FLEET_GROUPS.items()),
    Part("paper", suite.PAPER, suite.AGENTS, 10**7, 5),
    Part("fleet", {"fleet-100-v1": suite.FLEET["fleet-100-v1"]}, ["ppo"], 10**7, 5),
]
GROUPS = list(dict.fromkeys(part.group for part in PARTS))


def jobs_of(part):
    budgets = {agent: [part.budget] for agent in part.agents}
    return plan(part.problems, budgets, range(part.seeds), discount=part.discount)


def train(groups, agents, budgets, workers):
    """Do the missing runs, at these budgets or at any, and return how many of them failed."""
    folders = {}
    for part in PARTS:
        if part.group not in groups:
            continue
        folder = REFERENCE / part.group
        for job in missing_jobs(folder, jobs_of(part)):
            if job.agent in agents and (not budgets or job.steps in budgets):
                folders[job] = folder
    print(f"{len(folders)} runs to do", flush=True)
    for group in FLEET_GROUPS.keys() & groups:
        path = REFERENCE / group / "rules.json"
        if not path.exists():
            fleets = FLEET_GROUPS[group].items()
            rules = {name: reference_rows(scorer_of(fleet)) for name, fleet in fleets}
            write_atomically(path, to_json(rules) + "\n")

    failure_count = 0
    with closing(run_jobs(list(folders), workers=workers)) as outcomes:
        for job, record in outcomes:
            records.store(folders[job], record)
            print(f"{job}, {job.steps:,} steps: {record.get('error', 'done')}", flush=True)
            if "error" in record:
                failure_count += 1
    return failure_count


def fold(group):
    """Move each agent's new results into the group's file, and return that file's records."""
    folder = REFERENCE / group
    jobs = [job for part in PARTS if part.group == group for job in jobs_of(part)]
    scenarios = list(dict.fromkeys(job.scenario for job in jobs))
    results = stored_results(folder, jobs)
    earlier = records.read_collection(folder)

    published = []
    for agent in AGENTS:
        its_jobs = [job for job in jobs if job.agent == agent]
        its_results = [results[job] for job in its_jobs if job in results]
        if len(its_results) == len(its_jobs):
            published += its_results
            continue
        print(
            f"{group}: {agent} has {len(its_results)} of {len(its_jobs)} runs at "
            f"{its_jobs[0].code}, so its published records stay as they are"
        )
        published += [
            record
            for record in earlier
            if record["agent"] == agent and record["scenario"] in scenarios
        ]

    def order(record):
        scenario_place = scenarios.index(record["scenario"])
        return scenario_place, AGENTS.index(record["agent"]), record["steps"], record["seed"]

    published.sort(key=order)
    records.write_collection(folder, published)
    # Only the files of these two sets go, so a result that is not yet published is never lost.
    for record in earlier + published:
        (folder / "results" / records.file_name(record)).unlink(missing_ok=True)
    print(f"{group}: {len(published)} of {len(jobs)} runs are published")
    return published


def publish():
    blocks = {}
    all_records = []
    discounted = []
    for group in GROUPS:
        published = fold(group)
        if not published:
            continue
        report = Report(published, suite.GROUPS)
        report.write(REFERENCE / group)
        for table in [*report.tables, cases_table(published)]:
            blocks[f"{group}: {table.title}"] = table.markdown()
        if group in FLEET_GROUPS:
            blocks[f"{group}: Beside the rules"] = fleet_table(group, published).markdown()
        if group in DISCOUNTS:
            discounted += published
        elif group != "limited":
            all_records += published
    if discounted:
        blocks["all: Discounted"] = discounted_table(discounted).markdown()
    if all_records:
        blocks["all: Coverage"] = coverage_table(all_records).markdown()
        tables = suite_tables(all_records)
        by_group = [group_table(table) for table in tables]
        for table in by_group:
            blocks[f"all: {table.title}"] = table.markdown()
        blocks["all: Each scenario"] = scenario_table(tables).markdown()
        blocks["all: Headline"] = headline_table(by_group).markdown()

    for page in PAGES:
        if LADDER_FIGURE.exists():
            link = Path(os.path.relpath(LADDER_FIGURE, page.parent)).as_posix()
            blocks["paper: Figure"] = f"![Score against budget]({link})\n"
        fill(page, blocks)


def fill(page, blocks):
    """Put under each marker, such as <!-- paper: Score by budget -->, the block that it names."""

    def filled(match):
        name = match["name"]
        if name not in blocks:
            print(f"{page}: there are no results for {name!r}")
            return match[0]
        return f"<!-- {name} -->\n{blocks[name]}"

    marker = r"<!-- (?P<name>[\w-]+: [\w ,]+) -->\n"
    table_or_image_lines = r"((\||!\[).*\n)*"
    text = re.sub(marker + table_or_image_lines, filled, page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def suite_tables(published):
    """For each budget, the scores of the suite's scenarios and groups."""
    scenarios = {name for problems in SUITE_GROUPS.values() for name in problems}
    in_suite = [record for record in published if record["scenario"] in scenarios]
    return Report(in_suite, suite.GROUPS).headline_tables


def group_table(table):
    rows = [row for row in table.rows if row[0] not in suite.SCENARIOS]
    return Table(table.title, ["scenarios", *table.header[1:]], rows)


def scenario_table(tables):
    """At 10^6 steps, and without plug-in, which is at the optimum wherever it applies."""
    (table,) = [table for table in tables if table.title == "Score at 1,000,000 steps"]
    header = ["scenario", *METHODS]
    rows = [[row[name] for name in header] for row in table.records()]
    return Table("Each scenario", header, [row for row in rows if row[0] in suite.SCENARIOS])


def headline_table(by_group):
    """For the README: each learner's score over all scenarios, at the budgets that all had."""
    overall = {table.title: table.records()[-1] for table in by_group}
    budgets = [f"{steps:,} steps" for steps in (10**5, 10**6)]
    rows = [
        [agent, method, *(overall[f"Score at {budget}"][agent] for budget in budgets)]
        for agent, method in METHODS.items()
    ]
    return Table("Headline", ["agent", "method", *(f"after {budget}" for budget in budgets)], rows)


def runs_by_case(published):
    """The runs that have a score, by problem, agent and budget."""
    cases = defaultdict(list)
    for record in published:
        if record.get("score") is not None:
            cases[record["description"], label_of(record), record["steps"]].append(record)
    return cases


def cases_table(published):
    """A row for each problem, agent and budget, for the groups whose budgets differ."""
    rows = []
    for (problem, agent, steps), runs in runs_by_case(published).items():
        scores = values(runs, "score")
        mean = number(fmean(scores), 3)
        lowest = number(min(scores), 3)
        can_stall = count_true(run["can_stall"] for run in runs)
        rows.append([problem, agent, f"{steps:,}", f"{len(runs)}", mean, lowest, can_stall])
    header = ["problem", "agent", "steps", "seeds", "mean score", "lowest", "can stall"]
    return Table("Cases", header, rows)


def discounted_table(published):
    """Each learner's median gap on each scenario, at each discount."""
    gaps = defaultdict(lambda: defaultdict(list))
    for record in published:
        column = f"{record['agent']}, {record['objective']['discount']}"
        gaps[record["scenario"]][column].append(float(record["gap"]))
    rows = [
        [scenario, *(f"{median(own):.2%}" for own in by_column.values())]
        for scenario, by_column in gaps.items()
    ]
    return Table("Discounted", ["scenario", *next(iter(gaps.values()))], rows)


def fleet_table(group, published):
    """The cost and the score of the bound, the simple rules and the agents, on each fleet."""
    results = defaultdict(lambda: defaultdict(list))
    for scenario, rows in json.loads((REFERENCE / group / "rules.json").read_text()).items():
        for row in rows:
            results[row["policy"]][scenario].append(row)
    for record in published:
        name = f"{record['agent']}, 10^{len(str(record['steps'])) - 1} steps"
        results[name][record["scenario"]].append(record)

    def cell(runs):
        if starving := sum(bool(run.get("starved")) for run in runs):
            return f"starves a member in {starving} of {len(runs)} runs"
        cost, score = (fmean(values(runs, name)) for name in ("average_cost", "score"))
        return f"{number(cost, 3 if cost > 1 else 4)} ({number(score, 3)})"

    scenarios = FLEET_GROUPS[group]
    rows = [
        [name, *(cell(own[scenario]) if own[scenario] else "–" for scenario in scenarios)]
        for name, own in results.items()
    ]
    return Table("Beside the rules", ["policy", *scenarios], rows)


def coverage_table(published):
    """How often the intervals cover the truth, in benchmarks resampled from these scores."""
    pools_by_agent_and_budget = defaultdict(list)
    for (_, agent, steps), runs in runs_by_case(published).items():
        if len(runs) >= 5:
            pools_by_agent_and_budget[agent, steps].append(values(runs, "score"))

    rows = []
    for scenarios, seeds in (1, 4), (3, 4), (3, 5), (5, 5):
        counts = [
            coverage(pools, scenarios, seeds, trials=50)
            for pools in pools_by_agent_and_budget.values()
            if len(pools) >= scenarios
        ]
        covering = sum(count for count, _ in counts)
        intervals = sum(count for _, count in counts)
        if intervals:
            rows.append([f"{scenarios}", f"{seeds}", f"{intervals}", f"{covering / intervals:.1%}"])
    return Table("Coverage", ["scenarios", "seeds", "intervals", "cover the truth"], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--part", action="append", choices=GROUPS, help="only this group")
    parser.add_argument("--agent", action="append", choices=AGENTS, help="only this agent")
    parser.add_argument("--steps", action="append", type=int, help="only runs of this budget")
    parser.add_argument("--workers", type=int, default=2, help="runs at a time")
    parser.add_argument("--publish", action="store_true", help="train nothing")
    arguments = parser.parse_args()
    if arguments.publish:
        publish()
        return

    failure_count = train(
        arguments.part or GROUPS, arguments.agent or AGENTS, arguments.steps, arguments.workers
    )
    if not (arguments.part or arguments.agent or arguments.steps):
        publish()
    if failure_count:
        sys.exit(f"{failure_count} runs failed.")


if __name__ == "__main__":
    main()
