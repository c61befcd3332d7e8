"""Bring runs/reference up to date, and copy its tables and figure into the README and the manual.

Only missing runs are trained, so it may be stopped at any time. With --part, --agent or --steps it
trains just those, and publishes nothing. With --publish it trains nothing.
"""

import argparse
import os
import re
import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from aoi_gym import System
from aoi_gym.bench import jobs, records, suite
from aoi_gym.bench.report import write_report
from aoi_gym.bench.standings import label_of, values
from aoi_gym.bench.statistics import coverage
from aoi_gym.bench.workers import run_missing
from aoi_gym.models import Harvesting
from aoi_gym.report.text import Table, number

REFERENCE = Path("runs/reference")
PAGES = Path("README.md"), Path("docs/benchmark.md")
LEARNERS = ["ppo", "dqn", "tabular"]
# A budget of None is train's default.
SLOW = {
    f"K{packets}-mu{mu}": System(gamma=0.4, mu=mu, packets=packets)
    for mu in (0.05, 0.02, 0.01)
    for packets in (1, 2)
}
# Problems that were chosen after tuning had ended: (name, problem, agents, budget, seeds), as in
# ("one", System(gamma=0.7, mu=0.15, age_cap=80), LEARNERS, 10**6, 5).
HELD_OUT = [
    ("two-middling", System(0.65, 0.33, 2, 50), LEARNERS, 10**6, 5),
    ("harvesting-small", Harvesting(0.65, 0.55, 0.13, 4, 70), LEARNERS, 10**6, 5),
    ("three-even", System(0.35, 0.27, 3, 60), ["plug-in"], 10**4, 5),
    ("two-very-slow", System(0.6, 0.03, 2), ["ppo"], None, 3),
    ("one-middling", System(0.85, 0.13, 1, 80), LEARNERS, 10**7, 3),
]

# (folder, problems, agents, budget, seeds), with the cheapest and most important first.
PARTS = [
    ("paper", suite.PAPER, suite.AGENTS, 10**4, 5),
    ("paper", suite.PAPER, suite.AGENTS, 10**6, 5),
    ("models", suite.MODELS, suite.AGENTS, 10**6, 5),
    ("paper", suite.PAPER, suite.AGENTS, 10**5, 5),
    ("extended", suite.GENERAL | suite.LOCAL, suite.AGENTS, 10**6, 5),
    ("slow", SLOW, ["ppo"], None, 3),
    *(("held-out", {name: problem}, *rest) for name, problem, *rest in HELD_OUT),
    ("paper", suite.PAPER, suite.AGENTS, 10**7, 5),
    ("paper", suite.PAPER, ["stock"], 10**4, 2),
    ("paper", suite.PAPER, ["stock"], 10**5, 2),
]


def planned(folder, problems, agents, budget, seeds):
    return jobs.plan(problems, {agent: [budget] for agent in agents}, range(seeds))


def train(arguments):
    """Returns how many runs failed."""
    errors = []

    def done(job, error):
        errors.append(error)
        print(f"{job}, {job.settings.steps:,} steps: {error or 'done'}", flush=True)

    missing = {
        job: REFERENCE / part[0]
        for part in PARTS
        if part[0] in (arguments.part or [part[0]])
        for job in planned(*part)
        if job.settings.agent in (arguments.agent or [job.settings.agent])
        and job.settings.steps in (arguments.steps or [job.settings.steps])
        and not records.stored(job, REFERENCE / part[0])
    }
    print(f"{len(missing)} runs to do", flush=True)
    run_missing(missing, workers=arguments.workers, scheduler=None, done=done)
    return sum(map(bool, errors))


def publish():
    wanted, blocks, everything = defaultdict(list), {}, []
    for part in PARTS:
        wanted[part[0]] += planned(*part)
    for name, its_jobs in wanted.items():
        folder = REFERENCE / name
        found = [record for job in its_jobs if (record := records.stored(job, folder))]
        print(f"{name}: {len(found)} of {len(its_jobs)} runs")
        if len(found) == len(its_jobs):
            for path in {*folder.glob("results/*.json")} - {job.path(folder) for job in its_jobs}:
                path.unlink()
        if not found:
            continue
        write_report(folder, found, {}, suite.GROUPS)
        for section in (folder / "tables.md").read_text("utf-8").split("## ")[1:]:
            title, rows, *_ = section.split("\n\n")
            blocks[f"{name}: {title}"] = rows + "\n"
        blocks[f"{name}: Cases"] = cases(found).markdown()
        everything += found
    if everything:
        blocks["all: Coverage"] = coverages(everything).markdown()
    for page in PAGES:
        figure = Path(os.path.relpath(REFERENCE / "paper" / "ladder.png", page.parent))
        if (page.parent / figure).exists():
            blocks["paper: Figure"] = f"![Score against budget]({figure.as_posix()})\n"
        fill(page, blocks)


def fill(page, blocks):
    """Put under each marker, such as <!-- paper: Score by budget -->, the table that it names."""

    def filled(match):
        if match["name"] not in blocks:
            print(f"{page}: there are no results for {match['name']!r}")
            return match[0]
        return f"<!-- {match['name']} -->\n{blocks[match['name']]}"

    pattern = r"<!-- (?P<name>[\w-]+: [\w ,]+) -->\n((\||!\[).*\n)*"
    page.write_text(re.sub(pattern, filled, page.read_text("utf-8")), "utf-8")


def by_case(found):
    grouped = defaultdict(list)
    for record in found:
        if record.get("score") is not None:
            grouped[record["description"], label_of(record), record["steps"]].append(record)
    return grouped


def cases(found):
    """A row for each problem, agent and budget, for the parts whose budgets differ."""
    rows = []
    for (problem, agent, steps), runs in by_case(found).items():
        scores, stalls = values(runs, "score"), values(runs, "can_stall")
        figures = number(fmean(scores), 3), number(min(scores), 3)
        stalled = f"{sum(stalls):.0f} of {len(stalls)}" if stalls else "–"
        rows.append([problem, agent, f"{steps:,}", f"{len(runs)}", *figures, stalled])
    header = ["problem", "agent", "steps", "seeds", "mean score", "lowest", "can stall"]
    return Table("Cases", header, rows)


def coverages(found):
    """How often the intervals cover the truth, in benchmarks resampled from these scores."""
    pools = defaultdict(list)
    for (_, agent, steps), runs in by_case(found).items():
        if len(runs) >= 5:
            pools[agent, steps].append(values(runs, "score"))
    rows = []
    for scenarios, seeds in (1, 4), (3, 4), (3, 5), (5, 5):
        enough = [each for each in pools.values() if len(each) >= scenarios]
        counts = [coverage(each, scenarios, seeds, 50) for each in enough]
        if given := sum(given for _, given in counts):
            share = sum(covered for covered, _ in counts) / given
            rows.append([f"{scenarios}", f"{seeds}", f"{given}", f"{share:.1%}"])
    return Table("Coverage", ["scenarios", "seeds", "intervals", "cover the truth"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", action="append", choices=sorted({part[0] for part in PARTS}))
    parser.add_argument("--agent", action="append", choices=[*suite.AGENTS, "stock"])
    parser.add_argument("--steps", action="append", type=int, help="only runs of this budget")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--publish", action="store_true")
    arguments = parser.parse_args()
    failed = 0 if arguments.publish else train(arguments)
    if arguments.publish or not (arguments.part or arguments.agent or arguments.steps):
        publish()
    sys.exit(f"{failed} runs failed." if failed else 0)
