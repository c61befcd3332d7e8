import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy import stats
from support import DATA, systems

import aoi_gym
from aoi_gym import Delay, InputError, System, load_system, save_system
from aoi_gym.models import TwoWay


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"gamma": 0}, "gamma is 0"),
        ({"gamma": 1.5}, "gamma is 1.5"),
        ({"mu": math.nan}, "mu is nan"),
        ({"mu": "0.4"}, "mu is '0.4'"),
        ({"mu": True}, "mu is True"),
        ({"mu": None}, "mu is missing"),
        ({"packets": 0}, "packets is 0"),
        ({"packets": 1.5}, "packets is 1.5"),
        ({"packets": 10**9}, "at most 64"),
        ({"age_cap": 0}, "age_cap is 0"),
        ({"age_cap": math.inf}, "age_cap is inf"),
        ({"request_cost": -1}, "request_cost is -1"),
        ({"information": "some"}, "information is 'some'"),
        ({"request_delay": [1]}, "both given"),
        ({"mu": None, "update_delay": [0.5, 0.4]}, "update_delay: .* add up to 0.9"),
        ({"mu": None, "update_delay": [1.5, -0.5]}, "-0.5"),
        ({"mu": None, "update_delay": [math.nan]}, "nan"),
        ({"mu": None, "update_delay": []}, "not a delay distribution"),
        ({"mu": None, "update_delay": 3}, "not a delay distribution"),
        ({"mu": None, "update_delay": "soon"}, "'soon'"),
        ({"mu": None, "update_delay": stats.poisson(3)}, "loc=1"),
        ({"mu": None, "update_delay": stats.poisson}, "not frozen"),
        ({"mu": None, "update_delay": stats.expon()}, "continuous"),
        ({"mu": None, "update_delay": stats.Normal(mu=30, sigma=1)}, "continuous"),
        ({"mu": None, "update_delay": stats.geom([0.2, 0.4])}, "arrays"),
        ({"mu": None, "update_delay": stats.zipf(1.5)}, "longer slots"),
        ({"penalty": "cubic"}, "'cubic'"),
        ({"penalty": "exp:-1"}, "above 0"),
        ({"penalty": "deadline:2.5"}, "2.5"),
        ({"penalty": "exp:30", "age_cap": 50}, "overflows"),
        ({"penalty": lambda ages: -ages}, "non-decreasing"),
        ({"penalty": lambda ages: 1.0}, "shape"),
        ({"penalty": math.sqrt}, "NumPy"),
    ],
)
def test_bad_fields_are_named(fields, named):
    with pytest.raises(InputError, match=named):
        System(**{"gamma": 0.4, "mu": 0.4} | fields)


def test_a_system_is_frozen_and_hashable_however_it_is_spelled():
    system = System(request_delay=[0, 1, 0], mu=0.5, age_cap=np.int64(9))
    same = System(request_delay=Delay.fixed(2), update_delay=stats.geom(0.5), age_cap=9.0)
    assert {system} == {same, replace(system, packets=1)}
    with pytest.raises(AttributeError):
        system.mu = 0.3


def test_a_scipy_law_is_cut_at_its_tail_mass():
    law = stats.poisson(3, loc=1)
    table = Delay.from_scipy(law, tail=1e-4).probabilities
    assert law.sf(len(table)) <= 1e-4 < law.sf(len(table) - 1)
    assert table[:-1] == pytest.approx(law.pmf(range(1, len(table))))
    assert Delay.from_scipy(law).mean == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy 1.16 added these laws.")
def test_scipys_newer_laws_give_the_same_system_as_its_classic_ones():
    for family, given_ in (
        (stats.randint, {"low": 2, "high": 6}),
        (stats.zipf, {"a": 6}),
        (stats.geom, {"p": 0.4}),
    ):
        laws = stats.make_distribution(family)(**given_), family(**given_)
        new, old = (System(0.5, update_delay=law).update_law for law in laws)
        assert new.rate == old.rate
        assert new.probabilities == pytest.approx(old.probabilities, abs=1e-14)
    assert System(0.5, update_delay=stats.Binomial(n=60, p=0.5)).update_law.mean == pytest.approx(
        30
    )
    with pytest.raises(InputError, match=r"0.125 to delays below 1 slot: give the list law\.pmf"):
        System(0.5, update_delay=stats.Binomial(n=3, p=0.5))
    with pytest.raises(InputError, match="not frozen"):
        System(0.5, update_delay=stats.Binomial)


@given(system=systems)
def test_a_saved_system_loads_equal(tmp_path_factory, system):
    path = tmp_path_factory.mktemp("system") / "system.json"
    save_system(system, path)
    assert load_system(path) == system


def test_a_penalty_function_is_saved_as_its_values(tmp_path):
    system = System(0.4, 0.4, age_cap=5, penalty=np.sqrt)
    save_system(system, tmp_path / "s.json")
    assert load_system(tmp_path / "s.json").penalty == pytest.approx(np.sqrt([1, 2, 3, 4, 5]))
    with pytest.raises(InputError, match="set age_cap"):
        save_system(replace(system, age_cap=None), tmp_path / "s.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_system_files_open(tmp_path, encoding):
    (tmp_path / "s.json").write_text((DATA / "v1" / "system.json").read_text(), encoding)
    assert load_system(tmp_path / "s.json") == System(
        0.4, None, 2, 30, None, [0.75, 0, 0.25], "deadline:8", 0.5, "local"
    )


@pytest.mark.parametrize(
    ("change", "named"),
    [({"version": 2}, "upgrade"), ({"format": "x"}, "not an aoi-gym"), ({"gama": 1}, "'gama'")],
)
def test_bad_system_files_are_named(tmp_path, change, named):
    content = json.loads((DATA / "v1" / "system.json").read_text()) | change
    (tmp_path / "s.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=named):
        load_system(tmp_path / "s.json")


def test_a_model_is_not_saved_as_a_system(tmp_path):
    with pytest.raises(InputError, match="A Model or a Fleet will not do"):
        save_system(TwoWay(), tmp_path / "system.json")
    assert list(tmp_path.iterdir()) == []


def test_a_penalty_function_that_reads_a_changed_variable_is_solved_anew():
    def figures(penalty):
        system = System(0.5, 0.3, 1, 60, penalty=penalty)
        best = aoi_gym.policies.best_threshold(system)
        result = aoi_gym.evaluate(system, lambda observations: observations[:, 0] > 2)
        regret = aoi_gym.regret(system, [[1, 0, 0, 0]], [0]).item()
        return best.thresholds[0], result.optimum, result.score, regret

    def penalty(ages):
        return ages**power

    expected = {power: figures((np.arange(1, 61) ** power).tolist()) for power in (1, 3)}
    for power in expected:
        assert figures(penalty) == pytest.approx(expected[power])
