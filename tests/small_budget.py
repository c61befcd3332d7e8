"""The ``aoi-gym`` command as the tests of the manual run it: with budgets that take no time."""

import sys

from aoi_gym import cli


def main(arguments):
    return cli.main([*arguments, *extra_flags(arguments)])


def extra_flags(arguments):
    command = arguments[0]
    if command == "train":
        return ["--steps", "3000"]
    if command == "bench" and "--report" not in arguments:
        flags = ["--seeds", "1", "--workers", "1"]
        if "--agent" not in arguments:
            flags += ["--agent", "tabular", "--scenario", "one-close-v1"]
        if "--ladder" not in arguments:
            flags += ["--steps", "3000"]
        return flags
    if command in ("paper", "lab"):
        # These have no budget to cut, and their own tests run them. Here their flags are parsed.
        return ["--help"]
    return []


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
