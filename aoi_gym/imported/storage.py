"""An imported problem's table as an ``.npz`` file of plain arrays, beside a run's settings."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.errors import InputError, check_whole
from aoi_gym.files import opened_arrays, write_atomically
from aoi_gym.imported.envs import EnvOrigin
from aoi_gym.imported.tables import Outcomes, checked_table, start_distribution, state_numbers
from aoi_gym.mdp.definition.table_model import TableModel, digest_of, table_model
from aoi_gym.mdp.transition_table import TransitionTable

VERSION = 1
_MAX_BYTES = 2**33


def write_table(path: Path, model: TableModel) -> None:
    content = io.BytesIO()
    np.savez_compressed(content, version=VERSION, **model.table._asdict())
    write_atomically(path, content.getvalue())


def read_model(path: Path, data: dict[str, Any]) -> TableModel:
    """The model that ``data`` describes, from its table's file. No code is imported for it."""
    with opened_arrays(path, VERSION, _MAX_BYTES, "restore it") as arrays:
        table = TransitionTable(*(arrays[name] for name in TransitionTable._fields))
        if digest_of(table) != data["table"]:
            raise ValueError("it is not the table that the run was trained on")
        limit = data.get("time_limit")
        actions = tuple(map(str, data["actions"]))
        if len(actions) != table.masks.shape[1]:
            raise ValueError("it has another number of actions than the run")
        return table_model(
            _checked_again(path, table),
            limit and check_whole("time_limit", limit, 1),
            name=str(data["name"]),
            actions=actions,
            has_rewards=bool(data["rewards"]),
            origin=EnvOrigin.from_data(data) if "env" in data else None,
        )


def _checked_again(path: Path, table: TransitionTable) -> TransitionTable:
    """Compiled code checks no index, so a file is trusted no more than a user's arrays are."""
    size = len(table.masks)
    counts = np.diff(table.firsts).reshape(table.masks.shape)
    lengths = {len(table.targets), len(table.probabilities), len(table.costs), int(counts.sum())}
    if len(lengths) > 1 or counts.min() < 0:
        raise InputError(f"{path} is damaged, as its arrays differ in length: restore it.")
    numbers = (
        table.targets.astype(np.int64),
        table.probabilities.astype(float),
        table.costs.astype(float),
    )
    return checked_table(
        str(path),
        Outcomes(counts, *numbers),
        allowed=table.masks.astype(bool),
        starts=start_distribution(f"the start in {path}", table.starts, size),
        terminal=table.terminal.astype(bool).reshape(size),
        labels=state_numbers(f"an observation in {path}", table.observations.reshape(size), size),
    )
