"""How a rare fluctuation happens: weighted paths and expectations."""
