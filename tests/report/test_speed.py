import pytest

from aoi_gym import System, build_mdp, models
from aoi_gym.speed import episodes, peers, research, timing


@pytest.mark.parametrize("method", ["vi", "mpi"])
def test_the_peer_solves_the_same_problem(method):
    # The peer's timer raises if its policy is not optimal here. No time is asserted.
    timer = peers.mdpsolver_timer(build_mdp(System(0.4, 0.2, 2, 15)), method)
    assert timer() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compare", "problem"),
    [
        (research.time_limit, System(0.4, 0.2, 2, 20)),
        (research.time_discount, System(0.4, 0.2, 2, 12)),
        (research.time_indices, research.RandomMoves(states=40, reach=20)),
        (episodes.time_induction, 50),
        (episodes.time_lake_envs, 2),
    ],
)
def test_the_research_peers_have_our_answers(compare, problem):
    # The comparison raises if they do not.
    assert compare(problem, repeats=1).theirs > 0


def test_timers_take_turns_and_their_first_round_does_not_count():
    clock = iter([900, 800, 1, 10, 2, 30, 6, 20])
    timers = {"ours": lambda: next(clock), "theirs": lambda: next(clock)}
    assert timing.median_times(timers, repeats=3) == {"ours": 2, "theirs": 20}


@pytest.mark.parametrize("model", [models.AccessControl(), models.LostSales()], ids=str)
def test_a_step_can_be_timed_alone_whatever_it_draws(model):
    assert peers._bare_step_timer(model)() > 0
