"""The cost of the paper's recipe: a few steps timed, and multiplied out."""

import time

from dpf_lightning import TDVP, get_system
from dpf_lightning.inputs.config_files import find_config, read_config


def paper_optimizer(name, system=None, **changes):
    config = read_config(find_config(f"paper/{name}"))
    system = system or get_system(config["system"])
    del config["system"]
    for key, value in changes.items():
        config[key] = config[key] | value if isinstance(value, dict) else value
    return TDVP(system, **config), config


def timed_step(optimizer):
    start = time.perf_counter()
    step = optimizer.step()
    return time.perf_counter() - start, step


def paper_seconds(name, budget=10.0):
    """Seconds for one step and for the whole run, leaving out pre-training and any error bar."""
    optimizer, config = paper_optimizer(name)
    times = [timed_step(optimizer)[0]]
    while sum(times) < budget:
        times.append(timed_step(optimizer)[0])
    steps = round(float(config["t_end"]) / float(config["tdvp"]["dt"]))
    return min(times), min(times) * steps
