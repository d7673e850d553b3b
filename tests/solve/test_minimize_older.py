"""Searches that releases 0.1 and 0.2 saved, with what those releases showed of them."""

import copy
import io
import lzma

import numpy as np
import pytest
import torch

import torchsa as sa
from tests.contract.programs import FIXTURES
from tests.jobs import through_a_file
from tests.solve.older_searches import PROBLEMS, answer, build, outcome
from torchsa.saving.checkpoints import decode


def recorded(version):
    packed = (FIXTURES / f"format-{version}/others/searches.pt.xz").read_bytes()
    runs = torch.load(io.BytesIO(lzma.decompress(packed)), weights_only=True)
    return {(version, name): run for name, run in runs.items()}


# For each format and problem, some stages in order, each with its record. The last is "done".
RUNS = recorded(1) | recorded(2)
every_run = pytest.mark.parametrize(("version", "name"), RUNS)


def opened(name, saved):
    search = build(name, seed=1)
    search.load_state_dict(saved["checkpoint"])
    return search


def assert_shows(search, result, names=None):
    found = outcome(search)
    for name in names or result:  # Another processor may round differently.
        if name == "message":
            assert found[name] == result[name]
        else:
            np.testing.assert_allclose(found[name], result[name], rtol=1e-9, err_msg=name)


def assert_asks(search, saved):
    points, seeds = search.ask()
    assert seeds == saved["seeds"]
    np.testing.assert_allclose(points, saved["points"], rtol=1e-9, atol=1e-12)


def test_the_records_have_every_stage():
    stages = [{s for (v, _), run in RUNS.items() for s, _ in run if v == each} for each in (1, 2)]
    assert stages[0] == {"descent", "polish", "contest", "estimate", "done"}
    assert stages[1] - stages[0] == {"look", "screening", "balance", "model", "calibration"}


@every_run
def test_a_search_opens_with_its_answer_its_spent_budget_and_its_pending_batch(version, name):
    for _, saved in RUNS[version, name][:-1]:
        search = opened(name, saved)
        for each in (search, opened(name, {"checkpoint": through_a_file(search.state_dict())})):
            assert_shows(each, saved["result"], ["x", "fun", "nfev", "nit", "success"])
            assert_asks(each, saved)


@every_run
def test_a_complete_search_keeps_its_result(version, name):
    _, saved = RUNS[version, name][-1]
    search = opened(name, saved)
    for each in (search, opened(name, {"checkpoint": through_a_file(search.state_dict())})):
        assert each.done
        assert_shows(each, saved["result"])


@every_run
def test_a_last_batch_ends_in_the_result_that_its_release_gave(version, name):
    (_, saved), (_, done) = RUNS[version, name][-2:]
    answer(search := opened(name, saved), name)
    for each in (search, copy.deepcopy(search)):
        assert each.done
        assert_shows(each, done["result"])


@pytest.mark.parametrize(("row", "message"), [((np.nan, 3), "no finite"), ((1, 9), "its limits")])
def test_a_last_batch_can_still_refute_the_answer(row, message):
    search = opened("shares", dict(RUNS[2, "shares"])["estimate"])
    search.tell([row] * len(search.ask()[1]))
    assert not search.result().success and message in search.result().message


@pytest.mark.slow
@every_run
def test_each_stage_goes_on_to_an_end_within_the_budget(version, name):
    for saved in dict(reversed(RUNS[version, name][:-2])).values():
        search = opened(name, saved)
        while not search.done:
            answer(search, name)
        result = search.result()
        assert saved["result"]["nfev"] < result.nfev <= search.budget
        assert np.isfinite(result.x).all()


@pytest.mark.parametrize("name", ["shares", "whole"])
def test_past_calls_are_kept_as_the_users_variables_with_their_seeds(name):
    _, saved = RUNS[2, name][-1]
    old = decode(saved["checkpoint"])["search"]
    plans, values, seeds = decode(opened(name, saved).state_dict())["search"]["latest"]["past"]
    runs = sum(map(len, old["ending"]["contest"]["values"]))
    assert len(seeds) == len(old["archive"]["seeds"]) + runs
    again = [PROBLEMS[name][0](x, np.random.default_rng(seed)) for x, seed in zip(plans, seeds)]
    np.testing.assert_allclose(again, values, rtol=1e-9)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.filterwarnings("ignore:The run in .* is complete")
@pytest.mark.parametrize("more", [1, 150])
def test_a_larger_budget_takes_up_a_complete_search_if_it_is_enough(version, more, tmp_path):
    (_, saved), (fun, start, options) = RUNS[version, "boxed"][-1], PROBLEMS["boxed"]
    torch.save(saved["checkpoint"], tmp_path / "run.pt")
    options = options | {"budget": options["budget"] + more, "checkpoint": tmp_path / "run.pt"}
    result, old = sa.minimize(fun, start, progress=False, **options), saved["result"]
    if more == 1:
        assert (result.nfev, result.fun, result.message) == (
            old["nfev"],
            old["fun"],
            old["message"],
        )
    else:
        assert old["nfev"] < result.nfev <= options["budget"]


@pytest.mark.parametrize(
    ("stage", "part", "field"),
    [("model", "model", "frame"), ("contest", "archive", "seeds"), ("estimate", "ending", "fault")],
)
def test_a_state_that_lacks_a_needed_field_is_refused_by_name(stage, part, field):
    saved, search = copy.deepcopy(dict(RUNS[2, "whole"])[stage]), build("whole")
    del saved["checkpoint"]["search"][part][field]
    before = search.ask()
    with pytest.raises(ValueError, match=rf"lack \['{field}'\]"):
        search.load_state_dict(saved["checkpoint"])
    np.testing.assert_equal(search.ask(), before)
