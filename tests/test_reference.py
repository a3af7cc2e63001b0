import ast
import doctest
import functools
import inspect
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jhmm
from tests.command import run
from tests.surface import INTERNAL

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(jhmm, name) for name in jhmm.__all__}
REFERS_TO = {"GMMHMM": jhmm.GaussianHMM}  # for the arguments that the two share


def is_public(name):
    return not any(re.match(pattern, name) for pattern in INTERNAL)


def methods(name, exported):
    """The public methods and properties that a class defines itself."""
    for key, member in vars(exported).items() if inspect.isclass(exported) else ():
        kinds = classmethod | property | functools.cached_property
        if is_public(key) and (inspect.isfunction(member) or isinstance(member, kinds)):
            yield f"{name}.{key}", getattr(exported, key)


def described(name):
    """The entries in its docstring's sections, and in those of its public base classes."""
    sources = [PUBLIC[name], REFERS_TO.get(name), *getattr(PUBLIC[name], "__mro__", ())]
    text = "\n".join(inspect.getdoc(source) for source in sources if source in PUBLIC.values())
    return set(re.findall(r"^    \*{0,2}(\w+): ", text, re.MULTILINE))


def test_the_examples_in_the_docstrings_run():
    runner, report = doctest.DocTestRunner(verbose=False), []
    for name, exported in PUBLIC.items():
        for title, member in [(name, exported), *methods(name, exported)]:
            names = {"np": np, "jnp": jnp, "jhmm": jhmm, **PUBLIC}
            examples = doctest.DocTestParser().get_doctest(member.__doc__ or "", names, title, None, 0)
            runner.run(examples, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)


def test_every_public_argument_and_field_is_described():
    lacking = [
        f"{name}({argument})"
        for name, exported in PUBLIC.items()
        if exported is not jhmm.JhmmError
        for argument in inspect.signature(exported).parameters
        if argument not in described(name) and (is_public(argument) or not inspect.isclass(exported))
    ]
    assert not lacking, "Add these to Args or Attributes."


def test_every_public_function_says_what_it_returns():
    lacking = [
        name
        for name, exported in PUBLIC.items()
        if not inspect.isclass(exported)
        and inspect.signature(exported).return_annotation is not None
        and "\nReturns:\n" not in inspect.getdoc(exported)
    ]
    assert not lacking


def test_every_public_method_has_a_docstring_or_inherits_one():
    lacking = [
        title
        for name, exported in PUBLIC.items()
        for title, member in methods(name, exported)
        if not inspect.getdoc(member) and title.partition(".")[2] not in described(name)
    ]
    assert not lacking


def test_the_page_of_equations_names_files_and_functions_that_exist():
    page = (ROOT / "docs/equations.md").read_text(encoding="utf-8")
    places = re.findall(r"`([\w/]+\.py)`: ((?:`[\w.]+`(?:, )?)+)", page)
    assert len(places) == page.count(".py`") > 0
    for file, names in places:
        module = ast.parse((ROOT / "jhmm" / file).read_text(encoding="utf-8"))
        for name in re.findall(r"[\w.]+", names):
            node = module
            for part in name.split("."):
                node = next((child for child in node.body if getattr(child, "name", None) == part), None)
                assert node, f"{file} has no {name}."


def test_the_help_of_train_starts_with_the_six_main_options(monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    shown = re.sub(r"\x1b\[[0-9;]*m", "", run("train", "--help").out)
    groups = (re.findall(r"^│[ *]+--([\w-]+)", panel, re.MULTILINE) for panel in shown.split("╭"))
    assert set(next(filter(None, groups))) == {"out", "lexicon", "dev", "recipe", "criterion", "init"}
