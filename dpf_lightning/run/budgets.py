"""How much each attempt of the plan may spend. `accuracy/effort.py` has those of the error bar."""

# Steps of a Gaussian flow. One that needs more has a shape that steered clones would not repay.
GAUSSIAN_STEPS = 150
# Each doubles the range between a flow's open ends. A density that leaves 16 times it is diverging.
WIDENINGS = 4
# From one phase to a better one, or to more routes. Each costs a whole run.
MOVES = 3
# Nominal seconds within which steered clones must promise to reach the aim. A shape costs more.
STEERED_SECONDS = 15.0
# The share of the tolerance that their residual may take up, where a network is the alternative.
STEERED_ALLOWANCE = 0.7
# Changes of the spacing of the side runs. Each costs two to four more of them.
RESCALINGS = 4
