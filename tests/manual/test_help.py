"""What help() shows."""

import doctest
import inspect
import re

import pytest

import torchrga as rga

MODULES = rga, rga.nn, rga.losses, rga.algebra, rga.kernel, rga.testing, rga.plot
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: x for name, x in PUBLIC.items() if not inspect.ismodule(x)}
METHODS = {
    f"{owner}.{name}": getattr(kind, name)
    for owner, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for base in kind.__mro__
    if base.__module__.startswith("torchrga")
    for name in vars(base)
    if name[0] != "_" and inspect.isroutine(getattr(kind, name)) and name != "extra_repr"
}
EVERYTHING = PUBLIC | METHODS
WITH_EXAMPLES = [name for name, x in EVERYTHING.items() if ">>>" in (x.__doc__ or "")]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_gives_what_it_shows(name):
    test = doctest.DocTestParser().get_doctest(EVERYTHING[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


def test_layers_fits_and_losses_have_examples():
    fits = [name for name in rga.__all__ if name.startswith("fit_")]
    assert {"rotate", *rga.nn.__all__, *rga.losses.__all__, *fits} <= set(WITH_EXAMPLES)


def described(x):
    """The names before the colon of each entry under "Args:"."""
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(x), re.M)
    entries = re.findall(r"^    (\w[\w, ]*):", section[1] if section else "", re.M)
    return {name for entry in entries for name in entry.split(", ")}


def test_every_argument_of_a_public_name_is_described():
    missing = {
        (name, argument)
        for name, x in PUBLIC.items()
        if not name.endswith("Fit")
        for argument in inspect.signature(x).parameters
        if argument not in described(x)
    }
    assert not missing
    assert all(inspect.getdoc(x) for x in METHODS.values())
