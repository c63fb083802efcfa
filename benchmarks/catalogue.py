"""Every suite, by name."""

from . import (
    accuracy,
    active_discs,
    commands,
    driven,
    fluctuations,
    global_methods,
    many_body,
    neural,
    ordinary,
    other_fields,
    particle_step,
    phases,
    scaling,
    speed,
    step_profile,
    textbook,
    traps,
    unseen,
)

_MODULES = (
    unseen,
    phases,
    traps,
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
    particle_step,
    commands,
)
SUITES = {suite.name: suite for module in _MODULES for suite in module.SUITES}
