"""How a rare fluctuation happens: cumulants, expectations, the control force and paths."""
