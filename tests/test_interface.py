"""The public names and arguments, and the direction of imports inside the package.

public_interface.txt has a line for everything that was released. Lines are added to it, and none is ever taken away.
"""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import spbk_ts

RELEASED = (Path(__file__).parent / "public_interface.txt").read_text().splitlines()
PACKAGE = Path(spbk_ts.__file__).parent
LAYERS = [
    "_typing exceptions",
    "arguments threads families tables runs",
    "parallel inputs smoothing",
    "noise timeline",
    "formula plotting",
    "design",
    "extrapolation",
    "state",
    "applying storage",
    "inference",
    "forecasting report",
    "results",
    "model",
    "selection panel simulation",
    "automatic",
    "__init__",
    "__main__",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def arguments(signature):
    """Those that can be given by position, in order, and those that must be named; each with its default."""
    parts = re.split(r", (?![^(]*\))", signature[1:-1]) + ["*"]
    return parts[: parts.index("*")], set(parts[parts.index("*") :])


def signature_of(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    text = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.split("(")[0])
def test_what_was_released_can_be_called_as_before(line):
    path, signature = re.fullmatch(r"([\w.]+)(.*)", line).groups()
    owner, _, name = f"spbk_ts.{path}".rpartition(".")
    owner = pkgutil.resolve_name(owner)
    if name in getattr(owner, "__dataclass_fields__", {}):
        return
    found = getattr(owner, name)
    if inspect.isclass(found):
        assert getattr(spbk_ts, name) is found and name in spbk_ts.__all__
    if signature:
        (old_ordered, old_named), (ordered, named) = arguments(signature), arguments(signature_of(found))
        assert [part for part in ordered[: len(old_ordered)] if part] == [part for part in old_ordered if part]
        assert old_named <= named | set(ordered)
        assert all("=" in part for part in {*ordered, *named} - {*old_ordered, *old_named, ""})


# model.fit() gives results and results.model gives a model, so those two must know each other.
MUTUAL = ("results.py", "spbk_ts.model")


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if (
            isinstance(node, ast.ImportFrom)
            and node.module.startswith("spbk_ts")
            and (path.name, node.module) != MUTUAL
        ):
            yield from (f"{node.module}.{alias.name}".split(".")[1:] for alias in node.names)


def test_imports_point_only_up_the_layers():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for parts in imported(path):
            assert parts[0] == layer or DEPTH.get(parts[0], DEPTH["__init__"]) < DEPTH[layer], (path, parts)


def test_the_two_methods_do_not_import_each_other():
    for own, other in (("paper", "spline"), ("spline", "paper")):
        for path in (PACKAGE / "smoothing" / own).glob("*.py"):
            assert ["smoothing", other] not in [parts[:2] for parts in imported(path)], path


def test_the_manual_gives_the_constants_their_present_values():
    manual = (Path(__file__).parents[1] / "docs" / "method" / "constants.rst").read_text(encoding="utf-8")
    listed = re.findall(r"``(\w+)`` in ``([\w/]+)\.py``\n +- (.*)", manual)
    assert len(listed) == manual.count(".py``") > 30
    for name, path, shown in listed:
        value = pkgutil.resolve_name(f"spbk_ts.{path.replace('/', '.')}:{name}")
        assert [float(part) for part in shown.split(",")] == list(value if isinstance(value, tuple) else [value]), name
