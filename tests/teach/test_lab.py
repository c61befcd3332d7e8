import re
import subprocess

import pytest
from playwright.sync_api import expect
from support import AOI_GYM, free_port, is_listening, wait_until

from aoi_gym import InputError, System, models, solve
from aoi_gym.teach import fields, game, lab_figures


@pytest.fixture
def lab_server(tmp_path):
    """Starts the lab, and gives its port without waiting for it. It must log no error."""
    port = free_port()
    log = tmp_path / "log"
    command = [*AOI_GYM, "lab", "--no-browser", "--port", str(port), "--age-cap", "20"]
    with log.open("w") as output:
        server = subprocess.Popen(command, cwd=tmp_path, stdout=output, stderr=output)
    yield port
    server.kill()
    server.wait()
    assert not re.search("Traceback|Error|not found", log.read_text())


@pytest.fixture
def lab(lab_server, page):
    """The lab's page. In this order, the server starts while the browser does."""
    wait_until(lambda: is_listening(lab_server))
    page.goto(f"http://127.0.0.1:{lab_server}")
    return page


@pytest.mark.slow
def test_explore_play_and_watch(lab):
    def sees(text):
        expect(lab.get_by_text(text).first).to_be_visible(timeout=120_000)

    def enter(box, text):
        box.fill(text)
        box.press("Enter")
        box.blur()

    def open_tab(name):
        lab.get_by_role("tab", name=name).click()

    sees("The age cap of 20 hides")
    # No change may be lost while the page is still busy with the one before.
    lab.get_by_role("slider").nth(1).press("End")
    lab.get_by_role("slider").nth(2).press("Home")
    enter(lab.get_by_role("textbox", name="Age cap"), "180")
    sees("K = 1, γ = 0.2, μ = 1, cap 180")
    sees(f"The optimal average cost is {solve(System(0.2, 1, 1, 180)).average_cost:.4f}")

    open_tab("More problems")
    sees("The optimal average cost is 6.4453")
    expect(lab.get_by_text("cap 180")).to_have_count(0)
    sees("The probability that a unit of energy arrives in a slot")
    lab.get_by_role("textbox").nth(2).fill("7")
    sees("harvest is 7")
    expect(lab.get_by_text("6.4453")).to_have_count(0)
    lab.get_by_role("combobox").select_option("Timeout")
    sees("The optimal average cost is 4.0715")

    open_tab("Play")
    sees("Slots played: 0.")
    moves = []
    for label, action, clicks in ("Wait", 0, 7), ("Send", 1, 4):
        lab.get_by_role("button", name=label, exact=True).click(click_count=clicks)
        moves += [action] * clicks
        sees(f"Slots played: {len(moves)}.")
    you, _ = game.play(System(0.2, 1, 1, 180), 1, moves)
    sees(f"You: cost {you.cost:g}, regret {you.regret:.3f}")

    open_tab("Watch")
    sees("After step")
    lab.get_by_role("slider").last.press("End")
    optimum = f"{solve(System(0.2, 1, 1, 50)).average_cost:.4f}"[:-2]
    sees(re.compile(rf"the optimum is between {optimum}\d\d and {optimum}"))
    assert lab.locator("img[src*='@file']").count() == 0


def test_a_player_who_copies_the_optimum_gets_its_game():
    system = System(0.4, 0.2, 2, 50)
    idler, best = game.play(system, 3, [0] * 60)
    copier, _ = game.play(system, 3, [int(turn.choice == "send") for turn in best.turns])
    assert copier.turns == best.turns
    assert best.regret == 0
    assert idler.regret > 100
    assert idler.turns[0].slot >= game.OPENING
    assert idler.turns[0].choice == "wait"


def test_the_recorded_rvi_ends_at_the_optimum():
    history = lab_figures.record_rvi(System(0.4, 0.2, 2, 50))
    assert history.bounds[-1] == pytest.approx(9.72913456, abs=1e-4)
    thresholds = [ages[sends[-1]].min() for ages, _, sends in history.situations.values()]
    assert thresholds == [3, 13]
    for _, _, sends in history.situations.values():
        assert 0 < sends[history.midway - 1].mean() < 1


@pytest.mark.parametrize("name", models.BUILT_IN)
def test_a_model_comes_back_from_its_boxes(name):
    texts = fields.default_texts(name)
    changes = {"age_cap": 12} if "age_cap" in texts else {}
    texts |= {field: str(value) for field, value in changes.items()}
    assert fields.model_from(name, texts) == getattr(models, name)(**changes)
    assert all(fields.manual(name))
    assert fields.labels(name).keys() == texts.keys()


@pytest.mark.parametrize("text", ["0.5", "0.5,", "(0.5,)", "[0.5]", " [0.5] "])
def test_a_list_may_have_one_entry(text):
    assert fields.model_from("Scheduling", {"success": text, "weights": "1"}).success == (0.5,)


@pytest.mark.parametrize("text", ["", "much", "0.5 0.5", "{[]}", "(0.5)"])
def test_a_bad_box_is_refused(text):
    with pytest.raises(InputError, match="success"):
        fields.model_from("Scheduling", {"success": text})
