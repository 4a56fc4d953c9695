"""A solve that a release left unfinished is continued from where it stopped."""

import json
import shutil

import pytest

import thesis_lib as tl
from tests.released import probes, solves


def stored_among(table):
    return [
        (release, name)
        for release in probes.RELEASES
        for name in probes.recorded(release, "objectives")
        if name in table
    ]


def copy_of(release, name, folder):
    return folder / shutil.copy(probes.HERE / release / "stored" / f"checkpoint_{name}.json", folder)


def assert_is_the_optimum(result, name):
    """That of the latest release, since the first lost the smallest terms of a quadratic form."""
    release = probes.RELEASES[-1]
    assert result.status == "optimal"
    assert result.objective == pytest.approx(probes.recorded(release, "objectives")[name], rel=1e-5)


@pytest.mark.parametrize(("release", "name"), stored_among(solves.TWO_STAGE))
def test_a_two_stage_solve_continues(release, name, tmp_path):
    """It takes fewer new iterations than a solve from the start, so the cuts or the iterate were used."""
    make, options = solves.TWO_STAGE[name]
    path = copy_of(release, name, tmp_path)
    stored = json.loads(path.read_text())
    done = len(stored["entries"]) or stored["iterate"]["count"]
    resumed = make().solve(**options, checkpoint=path)
    assert_is_the_optimum(resumed, name)
    assert f"The first {done} iterations came from the checkpoint." in resumed.notes

    afresh = make().solve(**options, checkpoint=tmp_path / "new.json")
    repeated = len(stored["entries"])  # The history lists the stored cuts again, but not earlier iterates.
    assert resumed.iterations - repeated < afresh.iterations


@pytest.mark.parametrize("removals", [2, 4])
@pytest.mark.parametrize(("release", "name"), stored_among(solves.CHANCE))
def test_a_chance_solve_continues(release, name, removals, tmp_path):
    """The file is cut back to what it held after some removals. Only steps read from it have its times."""
    make, options = solves.CHANCE[name]
    path = copy_of(release, name, tmp_path)
    stored = json.loads(path.read_text())
    steps = stored["steps"][: removals + 1]
    path.write_text(json.dumps(stored | {"steps": steps, "removed": stored["removed"][:removals]}))
    resumed = make().solve(**options, checkpoint=path)
    assert_is_the_optimum(resumed, name)
    assert list(resumed.trade_off.seconds[: len(steps)]) == [step["seconds"] for step in steps]


@pytest.mark.parametrize("release", probes.RELEASES)
@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("linear", "conic"),
        ("perspective", "quad_form"),
        ("chance_linear", "chance_conic"),
        ("chance_perspective", "chance_quad_form"),
    ],
)
def test_the_checkpoint_of_another_model_is_refused(release, name, other, tmp_path):
    known = solves.TWO_STAGE | solves.CHANCE
    with pytest.raises(tl.InputError, match="Delete it"):
        known[other][0]().solve(**known[name][1], checkpoint=copy_of(release, name, tmp_path))
