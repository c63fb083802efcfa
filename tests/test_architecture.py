"""The rules of docs/architecture.md, read off the source."""

import ast
import graphlib
import importlib.util
import re
from functools import cache

import pytest

from .helpers import ROOT

PACKAGE = ROOT / "dpf_lightning"
# A module may import from its own entry and from earlier ones.
ORDER = [
    "errors", "runtime", "kernels", "storage", "inputs", "coordinates", "model", "structure",
    "particles", "reference", "flows", "problem", "accuracy", "road", "search", "control",
    "measure", "solvers", "fluctuations", "run", "analysis", "results", "training", "workflows",
    "cli", "__main__",
]  # fmt: skip
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


@cache
def nodes(kind):
    return [
        (name, node)
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, kind)
    ]


def imports():
    """Every import of one module by another, those inside functions and for types included."""
    for name, node in nodes(ast.ImportFrom):
        base = importlib.util.resolve_name(
            "." * node.level + (node.module or ""), name.rpartition(".")[0]
        )
        for alias in node.names:
            options = (f"{base}.{alias.name}", base, f"{base}.__init__")
            if target := next((option for option in options if option in TREES), None):
                yield name, target


def test_imports_point_down():
    assert {name.split(".")[1] for name in TREES} == set(ORDER)
    for name, target in imports():
        assert ORDER.index(target.split(".")[1]) <= ORDER.index(name.split(".")[1]), (name, target)


def test_imports_form_no_circle():
    sorter = graphlib.TopologicalSorter()
    for name, target in imports():
        sorter.add(name, target)
    assert len(list(sorter.static_order())) > 100


@pytest.mark.parametrize("library", ["lightning", "wandb", "torchmetrics"])
def test_the_numerics_know_no_lightning(library):
    users = {
        name for name, node in nodes(ast.ImportFrom) if (node.module or "").startswith(library)
    }
    users |= {name for name, node in nodes(ast.Import) if node.names[0].name.startswith(library)}
    assert users and all(
        ORDER.index(name.split(".")[1]) >= ORDER.index("training") for name in users
    )


def test_only_flows_ask_what_class_a_flow_is():
    classes = {
        node.name for name, node in nodes(ast.ClassDef) if ".flows." in name or "projection" in name
    }
    for name, call in nodes(ast.Call):
        if getattr(call.func, "id", "") in ("isinstance", "issubclass") and ".flows." not in name:
            assert not classes & {getattr(node, "id", "") for node in ast.walk(call.args[1])}, name
    for name, node in nodes(ast.Attribute):
        assert ".flows." in name or node.attr not in ("family", "layout"), name


def test_no_object_touches_anothers_private_fields():
    for name, node in nodes(ast.Attribute):
        is_private = node.attr == "__dict__" or (node.attr[0] == "_" and node.attr[-2:] != "__")
        if is_private and (name, node.attr) not in {
            ("dpf_lightning.workflows.sweep_runs", "_exit"),
            ("dpf_lightning.model.registry", "__dict__"),
            ("dpf_lightning.training.watch", "_exit"),
            ("dpf_lightning.runtime.placing", "_version"),
            ("dpf_lightning.model.scripted", "_version"),
            ("dpf_lightning.kernels.tracing", "_schema"),
            ("dpf_lightning.kernels.tape", "_schema"),
            ("dpf_lightning.kernels.watching", "_C"),
            ("dpf_lightning.kernels.watching", "_has_storage"),
            ("dpf_lightning.training.watch", "_get_default_store"),
        }:
            assert ast.unparse(node.value) in ("self", "cls", "super()"), (name, node.lineno)


def test_no_decision_reads_the_text_of_a_message():
    """Such as `"not finite" in str(error)`, or `warning.startswith("the flow")`."""

    def is_a_message(node):
        return re.search(r"error|warning|doubt|cause|failure|note", ast.unparse(node))

    for name, node in nodes(ast.Compare):
        is_search = isinstance(node.ops[0], ast.In | ast.NotIn)
        is_text = isinstance(getattr(node.left, "value", None), str)
        assert not (is_search and is_text and is_a_message(node.comparators[0])), name
    for name, node in nodes(ast.Attribute):
        assert not (node.attr in ("startswith", "endswith") and is_a_message(node.value)), name


def test_only_the_engine_takes_particles_through_time():
    assert {name for name, node in nodes(ast.Attribute) if node.attr == "resample"} == {
        "dpf_lightning.particles.engine"
    }


def test_the_grid_and_the_riccati_solver_know_no_particles():
    for name, target in imports():
        if name.rpartition("reference.")[2] in ("grid", "spectral", "linear"):
            assert target.split(".")[1] not in ("particles", "flows"), name


def test_numpys_least_squares_is_given_its_cut_off():
    """NumPy 1.26 warns without one."""
    calls = [call for _, call in nodes(ast.Call) if ast.unparse(call.func) == "np.linalg.lstsq"]
    assert calls and all("rcond" in {word.arg for word in call.keywords} for call in calls)
