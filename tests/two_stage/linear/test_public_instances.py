"""The quick rows of the public test set. The benchmark checks all of them."""

import csv

import pytest

import thesis_lib as tl
from tests.sampling import pairs

SMALL = ["lands", "lands-blocks", "bl42", "pgp2", "chem", "pltexpa-2-6", "pltexpa-2-16", "env-15", "4node-16"]
SMALL += ["baa99", "dakota"]
LARGER = ["farmer", "env-1200", "env-8232", "4node-1024", "stormg2-27", "stormg2-125", "sslp_5_25-50"]
METHODS = [{"method": method} for method in ("benders", "level", "trust_region", "regularized", "extensive")]
METHODS += [{"method": "benders", "multicut": True}]

pytestmark = pytest.mark.filterwarnings("ignore:.*used as written")


@pytest.fixture(scope="module")
def instance(testsets):
    with open(testsets / "smps" / "expected.csv") as file:
        rows = list(csv.DictReader(file))

    def find(name):
        row = next(row for row in rows if name in (row["stoch"].rpartition(".")[0], row["folder"]))
        return [testsets / "smps" / row["folder"] / row[kind] for kind in ("core", "time", "stoch")], row

    return find


def expected(problem, row):
    return float(row["value"]) if row["expect"] == "optimal" else problem.solve("extensive").objective


@pytest.mark.parametrize("name", SMALL + LARGER)
def test_auto_finds_the_published_optimum(instance, name):
    files, row = instance(name)
    problem = tl.read_smps(*files)
    result = problem.solve()
    assert result.status == "optimal" and result.objective == pytest.approx(expected(problem, row), rel=1e-6)


@pytest.mark.parametrize(("name", "options"), pairs(SMALL, METHODS), ids=str)
def test_each_method_matches(instance, name, options):
    files, row = instance(name)
    problem = tl.read_smps(*files)
    result = problem.solve(**options)
    assert result.status == "optimal" and result.objective == pytest.approx(expected(problem, row), rel=1e-6)


@pytest.mark.parametrize("name", ["dakota_cc", "multistage_lands3", "multistage_KandW3R"])
def test_refusals(instance, name):
    files, row = instance(name)
    reason = row["expect"].removeprefix("refused: ").removesuffix(" section")
    with pytest.raises(tl.InputError, match=rf"line \d+: .*{reason}"):
        tl.read_smps(*files)


@pytest.mark.parametrize(("name", "count"), [("20term", "1.1e12"), ("ssn", "1.0e70"), ("storm", "6.0e81")])
def test_huge_distributions_are_read_but_not_solved_exactly(instance, name, count):
    problem = tl.read_smps(instance(name)[0][0])
    assert count in repr(problem)
    with pytest.raises(tl.InputError, match=f"{count} scenarios.*sampling"):
        problem.solve()
