import subprocess

import pytest
from playwright.sync_api import expect
from support import AOI_GYM, free_port, is_listening, wait_until

from aoi_gym import System, regret
from aoi_gym.teach import game, views


@pytest.fixture
def lab(page, tmp_path):
    port = free_port()
    command = [*AOI_GYM, "lab", "--no-browser", "--port", str(port)]
    server = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL)
    try:
        wait_until(lambda: is_listening(port))
        page.goto(f"http://127.0.0.1:{port}")
        yield page
    finally:
        server.kill()
        server.wait()


def test_explore_play_and_watch(lab):
    def sees(text):
        expect(lab.get_by_text(text).first).to_be_visible(timeout=120_000)

    sees("The optimal average cost is 9.7291")
    sees("After step 1,")
    lab.get_by_role("slider").nth(1).press("End")
    sees("The optimal average cost is 2.5000")

    for played, button in enumerate(["Wait", "Send", "Wait"], 1):
        lab.get_by_role("button", name=button, exact=True).click()
        sees(f"Slots played: {played}.")
        if played == 1:
            sees(f"You: cost 2, regret {regret(System(0.4, 1, 2, 50), [[1] + [0] * 6], 0)[0]:.3f}")

    lab.get_by_role("slider").last.press("End")
    sees("the optimum is between 2.5000 and 2.500")


def test_a_player_who_copies_the_optimum_gets_its_game():
    system = System(0.4, 0.2, 2, 50)
    idler, best = game.play(system, 3, [0] * 60)
    copier, _ = game.play(system, 3, [int(turn.choice == "send") for turn in best.turns])
    assert (copier.turns, best.regret) == (best.turns, 0)
    assert idler.regret > 100


def test_the_recorded_rvi_ends_at_the_optimum():
    recording = views.record_rvi(System(0.4, 0.2, 2, 50))
    assert recording.bounds[-1] == pytest.approx(9.72913456, abs=1e-4)
    assert [ages[sends[-1]].min() for ages, _, sends in recording.lines.values()] == [3, 13]
