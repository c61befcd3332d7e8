"""``python -m aoi_gym``."""

from aoi_gym.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
