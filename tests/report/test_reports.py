import pytest

from aoi_gym import System, evaluate, policies, save_system
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.problems import scorer_of
from aoi_gym.report.comparison import reference_rows
from aoi_gym.two_way.breakdown import choices


@pytest.mark.slow
@pytest.mark.parametrize("information", ["full", "local"])
def test_the_regret_by_state_adds_up_to_the_gap(information):
    system = System(0.4, 0.4, 2, 25, information=information)
    for policy in policies.random(system, 0.7), policies.zero_wait_1(system):
        result, performance = measure(system, policy)
        occupancy = performance.occupancy
        total = sum(choice.regret_sending + choice.regret_waiting for choice in choices(occupancy))
        assert total == pytest.approx(result.average_cost - result.optimum, abs=1e-5)


def test_baselines_are_ranked_under_the_systems_own_cap():
    system = System(0.4, 0.1, 2, 50)
    ages = {row["policy"]: row["average_age"] for row in reference_rows(scorer_of(system))}
    for name, policy in (
        ("Zero-Wait-1", policies.zero_wait_1(system)),
        ("Zero-Wait-2", policies.zero_wait_2(system)),
        ("Wait-1 (β = 7)", policies.wait_1(system, 7)),
    ):
        assert ages[name] == pytest.approx(evaluate(system, policy).average_age)


@pytest.mark.slow
def test_a_scenario_file_keeps_its_name(cli, tmp_path):
    save_system(System(0.4, 0.4), tmp_path / "=1+1.json")
    code, out, _ = cli("bench --system =1+1.json --agent tabular --steps 100 --seeds 1")
    assert code == 0
    assert "=1+1" in out
