"""The benchmarks' own machinery: stored results, resuming, and the manual's tables."""

import shutil

import pytest

from benchmarks import race
from benchmarks.catalogue import SUITES
from benchmarks.compiled_cloning import Cloning
from benchmarks.compiled_models import MODELS, model_of
from benchmarks.hard_systems import random_chain
from benchmarks.many_body import Row
from benchmarks.records import ROOT, Records, publish
from benchmarks.running import Plan
from benchmarks.suite import Suite
from dpf_lightning import solve_cloning

SOURCE = {"commit": "abc1234", "code": "one", "machine": "a laptop", "date": "2026-01-01"}


def run(folder, source, failing=(), numbers=(2, 3), words=()):
    """Returns the cases that were measured, and the rows of a suite that needs another."""
    measured = []

    def square(number):
        measured.append(number)
        assert number not in failing
        return {"square": number**2}

    suites = [
        Suite("first", lambda: [(n,) for n in numbers], square, None, alone=True),
        Suite("second", lambda rows: [(r["square"],) for r in rows], square, None, "first", True),
    ]
    records = {suite.name: Records(folder / f"{suite.name}.jsonl", source) for suite in suites}
    plan = Plan(suites, records, words)
    plan.run(1)
    return measured, plan.rows(suites[1])


def test_a_second_call_does_only_what_is_left(tmp_path):
    assert run(tmp_path, SOURCE, failing=[2]) == ([2, 3], None)
    measured, rows = run(tmp_path, SOURCE)
    assert measured == [2, 4, 9]
    assert rows == [{"case": [n], "square": n**2, **SOURCE} for n in (4, 9)]
    assert run(tmp_path, SOURCE) == ([], rows)


def test_results_of_other_code_are_never_used_and_uncommitted_ones_never_stored(tmp_path):
    run(tmp_path, SOURCE)
    assert run(tmp_path, None)[0] == [2, 3, 4, 9]
    assert run(tmp_path, SOURCE)[0] == []
    assert run(tmp_path, SOURCE | {"code": "two"})[0] == [2, 3, 4, 9]


def test_rows_that_no_table_uses_are_dropped_but_not_by_a_partial_call(tmp_path):
    run(tmp_path, SOURCE)
    run(tmp_path, SOURCE, words=["2", "4"])
    assert run(tmp_path, SOURCE, numbers=(3, 5))[0] == [5, 25]
    assert list(Records(tmp_path / "second.jsonl", SOURCE).rows) == ["[9]", "[25]"]


def test_a_report_replaces_its_own_block_alone(tmp_path):
    manual = tmp_path / "manual.md"
    manual.write_text("<!-- a -->\nold\n<!-- end -->\nprose\n<!-- b -->\nkept\n<!-- end -->\n")
    publish(manual, "a", r"\1 new", [SOURCE])
    text = manual.read_text()
    assert "old" not in text and all(
        part in text for part in (r"\1 new", "abc1234", "prose", "kept")
    )
    with pytest.raises(ValueError, match="<!-- c -->"):
        publish(manual, "c", "", [SOURCE])


def test_the_manual_has_a_block_for_every_suite():
    manual = (ROOT / "docs/benchmarks.md").read_text("utf-8")
    assert [name for name in SUITES if manual.count(f"<!-- {name} -->") != 1] == []


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
def test_the_race_gives_cloning_its_time_and_measures_its_miss():
    row = Row("random_chain", {"n": 6}, 1.0, 1.0, random_chain(6).value, 0.0)
    found = race.against_cloning(row, 0.3)
    assert 0 < found["error"] <= found["rms"] < 0.02
    wrong = race.against_cloning(Row(**vars(row) | {"value": row.value + 0.5}), 0.1)
    assert wrong["rms"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.full_size
@pytest.mark.parametrize("name", sorted(set(MODELS) - {"random_chain"}))
def test_the_peer_has_the_built_in_systems(name):
    params = {"rows": 2, "columns": 3} if name == "xy_lattice" else {"n": 5}
    value, error = Cloning(model_of(name, params, 0.3), 0.3).mean(8, 20, 4096, 0.6)
    own = solve_cloning(Row(name, params, 0.3, 0.6, 0, 0).build(), 0.3, 0.6)
    assert abs(value - own.value) < 4 * (error + own.error) < 0.2
