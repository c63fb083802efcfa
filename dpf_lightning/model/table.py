"""A function from data, for protocols and potentials."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from ..errors import InputError, PluginError
from ..inputs.numbers import as_list
from ..inputs.samples import read_columns
from ..runtime.placing import placed
from .calling import as_constant


class Table:
    """A function of t or of one coordinate, which torch can differentiate.

    It is linear between its `points`, or if `smooth` a cubic spline. Beyond them it keeps its first
    or last value. `values` has an entry or a row for each point.

        centre = Table([0.0, 0.4, 1.0], [0.0, 3.0, 5.0])
        U = Potential(lambda x, t: (x[..., 0] - centre(t)) ** 2 / 2)
    """

    def __init__(self, points: Any, values: Any, smooth: bool = False) -> None:
        self.points = as_constant(points, "Table points").contiguous()
        self.values = as_constant(values, "Table")
        count = len(self.points) if self.points.ndim == 1 else 0
        if count < 2 or self.values.shape[:1] != (count,):
            raise PluginError(
                "Table: expected two or more points and a value for each, got the shapes "
                f"{tuple(self.points.shape)} and {tuple(self.values.shape)}"
            )
        if (self.points.diff() <= 0).any():
            row = int((self.points.diff() <= 0).nonzero()[0]) + 1
            raise PluginError(
                f"Table: expected increasing points, but {float(self.points[row]):g} follows "
                f"{float(self.points[row - 1]):g} in row {row + 1}"
            )
        degree, knots = min(3, count - 1) if smooth else 1, self.points.numpy()
        spline = make_interp_spline(knots, self.values.numpy(), degree)
        # Each cell's Taylor coefficients at its left end, the highest first.
        terms = [spline(knots[:-1], k) / [1, 1, 2, 6][k] for k in range(degree, -1, -1)]
        self._terms = torch.from_numpy(np.stack(terms))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        columns: Sequence[str | int] | None = None,
        smooth: bool = False,
    ) -> "Table":
        """From a file that `Samples` takes. The first of the `columns` holds the points.

        They are picked by name or position from 0. By default the file must have just two.
        Its header, if it has one, then says which holds the points.
        """
        file = Path(path).expanduser()
        rows = read_columns(file, None if columns is None else as_list(columns))
        try:
            return cls(rows[:, 0], rows[:, 1] if rows.shape[1] == 2 else rows[:, 1:], smooth)
        except PluginError as error:
            raise InputError(f"{file}: {error}") from error

    def __call__(self, x: Tensor | float) -> Tensor:
        """For each entry of x. Rows of values add their axes at the end."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            x = torch.as_tensor(x, dtype=torch.float64)
        points, terms = placed(self.points, x), placed(self._terms, x)
        x = x.clamp(points[0], points[-1])
        cell = torch.bucketize(x.detach().reshape(-1).contiguous(), points[1:-1], right=True)
        offset = x.reshape(-1) - points.index_select(0, cell)
        value, *lower = terms.index_select(1, cell)
        for term in lower:
            value = value * offset.view(-1, *[1] * (term.ndim - 1)) + term
        return value.reshape((*x.shape, *value.shape[1:]))
