"""Measuring the cases that have no result yet, side by side on one core each."""

import multiprocessing
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait

import torch
from threadpoolctl import threadpool_limits

from dpf_lightning import solve

from .records import key


def _prepare_worker():
    torch.set_num_threads(1)
    threadpool_limits(1)
    # Imports are no part of any run's time.
    solve("ou_jarzynski", 1, 0.001)


class Plan:
    """`records` maps each suite's name to its store. `words` pick cases by their text."""

    def __init__(self, suites, records, words=()):
        self.suites, self.records, self.words = {s.name: s for s in suites}, records, words
        self.failures = []
        self._cases = {}

    def cases(self, suite):
        """None while the suite that it needs is unfinished."""
        if suite.name not in self._cases:
            needed = [self.rows(self.suites[suite.needs])] if suite.needs else []
            if None in needed:
                return None
            texts = ((case, " ".join(map(str, case))) for case in suite.cases(*needed))
            self._cases[suite.name] = [
                case for case, text in texts if any(word in text for word in self.words or [""])
            ]
        return self._cases[suite.name]

    def rows(self, suite):
        """None until every case has a result."""
        cases, rows = self.cases(suite), self.records[suite.name].rows
        is_whole = cases is not None and all(key(case) in rows for case in cases)
        return [rows[key(case)] for case in cases] if is_whole else None

    def forget(self, suite):
        for case in self.cases(suite) or []:
            self.records[suite.name].rows.pop(key(case), None)

    def _next(self, alone, taken):
        for suite in self.suites.values():
            for case in (self.cases(suite) or []) if suite.alone == alone else []:
                is_new = key(case) not in self.records[suite.name].rows
                if is_new and (suite.name, case) not in [*taken, *self.failures]:
                    return suite.name, case
        return None

    def _keep(self, name, case, measure):
        """One case's failure must not cost the others."""
        try:
            found = measure()
        except Exception as error:
            self.failures.append((name, case))
            print(f"{name} {key(case)} FAILED: {error!r}", flush=True)
        else:
            self.records[name].add(case, found)
            brief = {k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in found.items()}
            print(f"{name} {key(case)} {key(brief)}", flush=True)

    def run(self, workers):
        context, running = multiprocessing.get_context("spawn"), {}
        with ProcessPoolExecutor(workers, context, _prepare_worker) as pool:
            while True:
                while len(running) < workers and (job := self._next(False, running.values())):
                    running[pool.submit(self.suites[job[0]].measure, *job[1])] = job
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    self._keep(*running.pop(future), future.result)
        while job := self._next(True, ()):
            self._keep(*job, lambda: self.suites[job[0]].measure(*job[1]))
        self._drop_outdated()

    def _drop_outdated(self):
        """A race against runs that have since been measured again belongs to no table."""
        for suite in self.suites.values():
            if not self.words and (rows := self.rows(suite)):
                self.records[suite.name].keep_only(rows)
