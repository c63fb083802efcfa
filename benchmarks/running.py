"""Running many cases: one after another on all cores, or side by side on one core each."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch
from threadpoolctl import threadpool_limits


def _use_one_thread():
    torch.set_num_threads(1)
    threadpool_limits(1)


def each(function, cases, workers):
    if workers == 1:
        yield from map(function, cases)
        return
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, _use_one_thread) as pool:
        yield from pool.map(function, cases)
