"""What version 0.1.0 offered still stands. More may be added, after what is there."""

import argparse
import ast
import doctest
import inspect
import json
from dataclasses import fields, is_dataclass, replace
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import steadystem
from steadystem import io
from steadystem.batch import files
from steadystem.cli import build_parser
from steadystem.plots.precision import draw_distances, draw_study

PROMISED = json.loads(Path(__file__).with_name("interface.json").read_text("utf-8"))
FUNCTIONS = [name for name in steadystem.__all__ if inspect.isfunction(getattr(steadystem, name))]


def arguments(function):
    """Those that may be given by position, in order; all names; and those without a default."""
    found = inspect.signature(function).parameters.values()
    named = [p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positional": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        "named": [p.name for p in named],
        "required": [p.name for p in named if p.default is p.empty],
    }


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: [flag for action in parser._actions for flag in action.option_strings]
        for name, parser in commands.choices.items()
    }


def test_names_and_attributes():
    assert set(PROMISED["names"]) <= set(steadystem.__all__)
    for name, attributes in PROMISED["attributes"].items():
        kind = getattr(steadystem, name)
        assert is_dataclass(kind)
        assert set(attributes) <= {*dir(kind), *(spec.name for spec in fields(kind))}


@pytest.mark.parametrize("name", PROMISED["arguments"])
def test_arguments(name):
    then, now = PROMISED["arguments"][name], arguments(attrgetter(name)(steadystem))
    assert now["positional"][: len(then["positional"])] == then["positional"]
    assert set(then["named"]) <= set(now["named"])
    assert set(now["required"]) <= set(then["required"])


@pytest.mark.parametrize("command", PROMISED["flags"])
def test_flags(command):
    assert set(PROMISED["flags"][command]) <= set(flags()[command])


def test_outputs(small_simulation, small_result, tmp_path):
    result = replace(small_result, pixel_size_nm=(0.02, 0.02))
    io.write_atoms(tmp_path / "atoms.csv", result.atoms, result.pixel_size_nm)
    assert (tmp_path / "atoms.csv").read_text("utf-8").startswith(PROMISED["atoms.csv"])
    assert set(PROMISED["summary.json"]) <= set(io.summary(small_simulation.series, result))
    assert set(PROMISED["files"]) <= set(io.OUTPUTS)


def test_the_columns_of_batch_and_precision_tables(small_simulation, small_result):
    study = steadystem.precision_study(small_simulation.series, small_result, sizes=[3])
    assert ",".join(files._COLUMNS).startswith(PROMISED["batch.csv"])
    assert ",".join(draw_distances(Figure(), study.whole)).startswith(PROMISED["distances"])
    assert ",".join(draw_study(Figure(), study)).startswith(PROMISED["precision"])


def test_editors_are_told_every_name():
    stub = ast.parse(Path(steadystem.__file__).with_suffix(".pyi").read_text("utf-8"))
    (listed,) = (node.value for node in stub.body if isinstance(node, ast.Assign))
    assert sorted(ast.literal_eval(listed)) == steadystem.__all__


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_an_example(name):
    function = getattr(steadystem, name)
    assert "Examples\n" in function.__doc__
    if inspect.signature(function).return_annotation not in (None, "None"):
        assert "Returns\n" in function.__doc__


@pytest.mark.parametrize("name", steadystem.__all__)
def test_the_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "Path": Path, "steadystem": steadystem}
    runner = doctest.DocTestRunner(verbose=False)
    for examples in doctest.DocTestFinder().find(getattr(steadystem, name), name, extraglobs=names):
        assert runner.run(examples).failed == 0
