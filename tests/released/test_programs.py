"""A program written against a release keeps working."""

import pytest

from tests.released import probes

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def distinct_examples():
    """A page whose code is the same in two releases is held to the answers of the earlier one."""
    pages = {}
    for release in probes.RELEASES:
        for page in probes.recorded(release, "answers"):
            pages.setdefault((probes.HERE / release / "examples" / page).read_text("utf-8"), (release, page))
    return list(pages.values())


def accepts_the_same_calls(then, now):
    """Old parameters keep their place and default, and new ones are optional."""
    old_places, new_places = ([name for name, kind, _ in each if kind in POSITIONAL] for each in (then, now))
    defaults, old_names = {name: default for name, _, default in now}, {name for name, _, _ in then}
    return (
        new_places[: len(old_places)] == old_places
        and all(name in defaults and default in (None, defaults[name]) for name, _, default in then)
        and all(name in old_names or default or kind.startswith("VAR_") for name, kind, default in now)
    )


@pytest.mark.parametrize("release", probes.RELEASES)
def test_public_names_accept_the_same_calls(release):
    then, now = probes.recorded(release, "interface"), probes.interface()
    assert not set(then) - set(now)
    assert not [name for name in then if then[name] and not accepts_the_same_calls(then[name], now[name])]


@pytest.mark.parametrize(
    "changed", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0, lambda a: 0]
)
def test_a_changed_signature_is_noticed(changed):
    assert not accepts_the_same_calls(probes.parameters_of(lambda a, b=1: 0), probes.parameters_of(changed))


@pytest.mark.parametrize("release", probes.RELEASES)
def test_notebook_parameters_and_make_targets_remain(release):
    now = probes.notebook_parameters()
    for notebook, parameters in probes.recorded(release, "notebook_parameters").items():
        assert set(parameters) <= set(now[notebook])
    assert set(probes.recorded(release, "make_targets")["Makefile"]) <= set(probes.make_targets())


@pytest.mark.parametrize(("release", "page"), distinct_examples())
def test_examples_give_the_same_answers(release, page, tmp_path, monkeypatch):
    """Near a smooth optimum, a gap of 1e-6 leaves the decision free by about its square root."""
    monkeypatch.chdir(tmp_path)
    answers = probes.answers_of(probes.HERE / release / "examples" / page)
    for then, now in zip(probes.recorded(release, "answers")[page], answers, strict=True):
        assert {name: now[name] for name in then} == pytest.approx(then, rel=2e-3, abs=1e-6)
        if "result" in then:
            assert now["result"] == pytest.approx(then["result"], rel=1e-5)
