"""Run by the distributed tests: every rank saves what it computed."""

import contextlib
import os
import random
import signal
import sys

import torch
from lightning.pytorch import Callback

from dpf_lightning import solve
from dpf_lightning.accuracy import effort

STEP = {"dt": 1e-3, "samples": 256, "shift": 1e-2}
NEURAL = {"kind": "realnvp", "layers": 2, "width": 3, "pretrain_steps": 20}
UPDATES = {
    "gaussian": ("heat_chain", {"tdvp": {"dt": 1e-3}}),
    "dense": ("maier_stein", {"tdvp": STEP}),
    "weak": (
        "rotors",
        {
            "tdvp": {**STEP, "force": "weak"},
            "flow": {"max_parameters": 250, "structure": "ignore"},
            "tolerance": 1e-5,
        },
    ),
    "sample": ("maier_stein", {"tdvp": {**STEP, "solver": "sample"}, "flow": NEURAL}),
    "cg": (
        "maier_stein",
        {"tdvp": {**STEP, "solver": "cg", "cg_tolerance": 1e-12}, "flow": NEURAL},
    ),
    "shared": ("driven_chain", {"tdvp": {"dt": 1e-3}, "params": {"n": 40}}),
    "walls": ("boxed_chain", {"tdvp": {"dt": 1e-3, "shift": 1e-2}}),
    "jump": ("sliding_block", {"tdvp": {"dt": 1e-3, "shift": 1e-2}}),
    "global": ("double_well", {"method": "global"}),
    "bound": ("ou_jarzynski", {"method": "bound"}),
}
# A network's passes are in single precision.
NETWORK = {"kind": "realnvp", "layers": 2, "width": 8}
SINGLE_UPDATES = {
    "directions": ("heat_chain", {"tdvp": STEP, "flow": NETWORK}),
    "trained": ("maier_stein", {"method": "global", "flow": NETWORK}),
}
FEW_UPDATES = "dense", "shared", "walls", "global", "trained"
WHOLE_RUNS = {
    **{method: {"t_end": 1, "method": method} for method in ("tdvp", "global", "bound")},
    "cg": {"t_end": 0.05, "tdvp": {"solver": "cg"}},
    "adam": {
        "t_end": 0.05,
        "method": "global",
        "flow": NETWORK,
        "spacetime": {"max_iterations": 5, "degree": 2},
    },
    "steady": {"steady": True, "cumulants": True},
    "steered": {"t_end": 0.3, "method": "steered"},
    "steered_scgf": {"steady": True, "method": "steered"},
}


class Enough(Exception):
    pass


class Keeper(Callback):
    def __init__(self, stop_after_one):
        self.stop_after_one = stop_after_one

    def on_train_start(self, trainer, module):
        self.first = module.engine.parameters().clone()

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.gradient = getattr(module, "coefficients", module.anchor).grad

    def on_train_batch_end(self, trainer, module, *_):
        self.parameters = module.engine.parameters().clone()
        if self.stop_after_one and (module.progress.snapshots or module.progress.training):
            raise Enough


def round_unlike_the_others(rank):
    """Sums and products then differ between ranks in their last bits, as on unlike devices."""
    noise = random.Random(rank)

    def shaken(operation):
        def call(*arguments, **options):
            value = operation(*arguments, **options)
            if value.dtype != torch.float64:
                return value
            return value * (1 + 4e-16 * noise.randint(-1, 1))

        return call

    for name in ("sum", "mean", "index_add", "__matmul__"):
        setattr(torch.Tensor, name, shaken(getattr(torch.Tensor, name)))


class Signal(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_rank == 1 and index == 3:
            signal.raise_signal(signal.SIGINT)


def updates(devices, names=(*UPDATES, *SINGLE_UPDATES)):
    saved = {}
    for name in names:
        system, settings = (UPDATES | SINGLE_UPDATES)[name]
        keeper = Keeper(stop_after_one=True)
        with contextlib.suppress(Enough):
            solve(system, 0.5, 0.02, callbacks=[keeper], trainer={"devices": devices}, **settings)
        saved[name] = keeper.parameters
        if name in SINGLE_UPDATES:
            # Adam's first step is only the gradient's sign.
            is_adam = keeper.gradient is not None
            saved[name] = keeper.gradient if is_adam else keeper.parameters - keeper.first
    return saved


def whole_run(name, callbacks=(), **more):
    keeper, settings = Keeper(stop_after_one=False), WHOLE_RUNS[name] | more
    settings |= {"tolerance": 0.01, "trainer": {"devices": 2}, "wandb": {"mode": "disabled"}}
    result = solve("double_well", 1, callbacks=[keeper, *callbacks], **settings)
    return {"final": keeper.parameters, "result": result.to_dict()}


def interrupted_run():
    """One rank alone gets the signal."""
    with contextlib.suppress(KeyboardInterrupt):
        whole_run("adam", [Signal()], out="cut")
    torch.distributed.barrier()
    assert not os.path.exists("cut/result.json")
    return whole_run("adam", resume="cut")


def main(*names):
    """Of `WHOLE_RUNS`. With no names, the short ones and every update. Or a "few" updates."""
    rank, saved = int(os.environ["RANK"]), {}
    if names == ("few",):
        torch.save({"updates": updates(2, FEW_UPDATES)}, f"{rank}.pt")
        return
    # As the fixture no_spare_digits does.
    effort._SPARE_SECONDS /= 1 if names else 15
    if not names:
        saved = {"updates": updates(2), "adam": whole_run("adam"), "resumed": interrupted_run()}
    round_unlike_the_others(rank)
    torch.save(saved | {name: whole_run(name) for name in names or ["cg"]}, f"{rank}.pt")


if __name__ == "__main__":
    main(*sys.argv[1:])
