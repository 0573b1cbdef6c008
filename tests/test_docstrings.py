"""`help()` is enough to use the public names: each argument has an entry, and the examples run."""

import doctest
import inspect
from functools import cached_property

import firedrake as fd
import griffe
import pytest

import lemopt


def members(name):
    """A public name, and its public methods and properties with the inherited ones."""
    public = getattr(lemopt, name)
    yield name, public
    if inspect.isclass(public) and not issubclass(public, Exception):
        for key, member in inspect.getmembers(public):
            described = inspect.isroutine(member) or isinstance(member, property | cached_property)
            if described and not key.startswith("_"):
                yield f"{name}.{key}", member


def arguments(member):
    is_error = inspect.isclass(member) and issubclass(member, Exception)
    if is_error or not callable(member):
        return []
    return [name for name in inspect.signature(member).parameters if name != "self"]


def entries(text):
    sections = griffe.Docstring(text).parse("numpy", warnings=False)
    listed = (s.value for s in sections if s.kind is griffe.DocstringSectionKind.parameters)
    return [entry.name.lstrip("*") for section in listed for entry in section if entry.description]


@pytest.mark.parametrize("name", lemopt.__all__)
def test_every_argument_has_an_entry(name):
    for label, member in members(name):
        text = inspect.getdoc(member)
        assert text, f"{label} has no docstring"
        assert entries(text) == arguments(member), label


def examples():
    parser = doctest.DocTestParser()
    texts = {
        inspect.getdoc(member) or "": label for n in lemopt.__all__ for label, member in members(n)
    }
    return {label: text for text, label in texts.items() if parser.get_examples(text)}


@pytest.mark.parametrize("label", EXAMPLES := examples())
def test_the_example_gives_what_it_shows(label, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {"fd": fd, "lemopt": lemopt}
    example = doctest.DocTestParser().get_doctest(EXAMPLES[label], names, label, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
