"""The manual: its code runs and prints what it shows, and each public name is documented."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot
from outputs import PAGES, ROOT, refreshed

import ecpanel
from ecpanel import datasets, lrc
from ecpanel.report.report import Report
from ecpanel.report.summary import Summary

NUMBER = re.compile(r"(-?\d+\.\d+(?:e[+-]\d+)?)")


def name_of(page):
    return page.name


def last_digit(number):
    digits, _, power = number.partition("e")
    return 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_page_shows_what_its_code_prints(page):
    """Another machine may round a last digit the other way, and another pandas pad otherwise."""
    texts = page.read_text(encoding="utf-8"), refreshed(page)
    shown, printed = (NUMBER.split(" ".join(text.split())) for text in texts)
    assert shown[::2] == printed[::2], "Run python docs/outputs.py, and read what it changes."
    for old, new in zip(shown[1::2], printed[1::2], strict=True):
        assert float(new) == pytest.approx(float(old), rel=0, abs=1.01 * last_digit(old))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_local_links_exist_and_every_block_is_one_that_runs(page):
    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    allowed = {"python", "text", *["sh"] * (page.name == "README.md")}  # .ci/run runs the README's
    assert set(re.findall(r"^```(\w+)", text, re.MULTILINE)) <= allowed


def public_objects():
    named = {
        name: getattr(module, name)
        for module in (ecpanel, datasets, lrc)
        for name in module.__all__
    }
    for name, item in (named | {"Report": Report, "Summary": Summary}).items():
        yield name, item
        if inspect.isclass(item) and not issubclass(item, Exception):
            for member, found in inspect.getmembers(item):
                public = not member.startswith("_") or (item, member) == (Summary, "__call__")
                if public and (inspect.isroutine(found) or isinstance(found, property)):
                    yield f"{name}.{member}", found


PUBLIC = dict(public_objects())


@pytest.fixture(scope="module")
def set_up():
    refreshed(ROOT / "docs" / "api.md", namespace := {})
    return namespace


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_sections_and_an_example_that_runs(name, set_up):
    item = PUBLIC[name]
    text = inspect.getdoc(item)
    if inspect.isroutine(item):
        arguments = [
            argument for argument in inspect.signature(item).parameters if argument != "self"
        ]
        described = text.partition("Parameters\n---")[2].partition("Returns\n---")[0]
        assert "Returns\n---" in text and [a for a in arguments if a not in described] == []
    example = doctest.DocTestParser().get_doctest(text, dict(set_up), name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {ecpanel.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
