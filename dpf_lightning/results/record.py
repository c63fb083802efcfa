"""What a run has produced so far, apart from its machine's state."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

from ..runtime.sampling import CPU

Row = dict[str, float]
FIRST_COLUMNS = ("t", "log_z", "rate")


@dataclass
class Record:
    """`rows` run over physical time and `training` over iterations. `result` is result.json."""

    rows: list[Row] = field(default_factory=list)
    training: list[Row] = field(default_factory=list)
    seconds: float = 0.0
    peak_memory: int = 0
    result: dict[str, Any] | None = None

    def reopen(self) -> None:
        """Undo the ending, so that a finished run can go on. Only a stepped flow keeps rows."""
        if self.result is not None:
            is_stepped = self.result["method"] == "tdvp" and "steered" not in self.result["details"]
            self.rows = self.rows[:-1] if is_stepped else []
            self.result = None

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "rows": _packed(self.rows), "training": _packed(self.training)}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Record":
        return cls(
            **{**state, "rows": _unpacked(state["rows"]), "training": _unpacked(state["training"])}
        )


def _packed(rows: list[Row]) -> dict[str, Any]:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    table = [[row.get(key, math.nan) for key in columns] for row in rows]
    return {"columns": columns, "values": torch.tensor(table, dtype=torch.float64, device=CPU)}


def _unpacked(state: dict[str, Any]) -> list[Row]:
    rows = (zip(state["columns"], row, strict=True) for row in state["values"].tolist())
    return [{key: value for key, value in row if not math.isnan(value)} for row in rows]
