"""Every suite, by name."""

from . import (
    accuracy,
    active_discs,
    driven,
    fluctuations,
    global_methods,
    many_body,
    neural,
    ordinary,
    other_fields,
    scaling,
    speed,
    step_profile,
    textbook,
    unseen,
)

_MODULES = (
    unseen,
    many_body,
    driven,
    active_discs,
    textbook,
    fluctuations,
    speed,
    accuracy,
    global_methods,
    neural,
    ordinary,
    other_fields,
    scaling,
    step_profile,
)
SUITES = {suite.name: suite for module in _MODULES for suite in module.SUITES}
