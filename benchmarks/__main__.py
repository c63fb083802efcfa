"""Run the benchmarks, keep their raw results, and write the tables of docs/benchmarks.md.

Results that the present code has already given are kept, so a second call resumes the first.
With uncommitted changes to the product, results are only printed.
"""

import argparse
import sys

from .catalogue import SUITES
from .records import ROOT, Records, provenance, publish
from .running import Plan


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)}; default: all")
    parser.add_argument("--only", nargs="+", default=[], help="cases with any of these words")
    parser.add_argument("--again", action="store_true", help="do not reuse stored results")
    parser.add_argument("--workers", type=int, default=2, help="runs at a time, on one core each")
    options, source = parser.parse_args(), provenance()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(sorted(unknown))}")
    asked = options.suites or list(SUITES)
    names = dict.fromkeys(part for name in asked for part in (SUITES[name].needs, name) if part)
    records = {name: Records(ROOT / f"benchmarks/results/{name}.jsonl", source) for name in names}
    plan = Plan([SUITES[name] for name in names], records, options.only)
    for name in asked if options.again else []:
        plan.forget(SUITES[name])
    plan.run(options.workers)
    missed = [name for name, _ in plan.failures]
    for name in names:
        if rows := plan.rows(SUITES[name]):
            text, is_met = SUITES[name].report(rows)
            print(f"\n## {name}\n\n{text}")
            missed += [name] * (not is_met)
            if source and not options.only:
                publish(ROOT / "docs/benchmarks.md", name, text, rows)
    print(f"\nnot met: {', '.join(dict.fromkeys(missed))}" if missed else "\nall met")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
