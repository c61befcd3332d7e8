import re
import subprocess

import marimo
import pytest
from playwright.sync_api import expect
from support import AOI_GYM, free_port, is_listening, wait_until

from aoi_gym import InputError, System, models, solve
from aoi_gym.exact.problems import view_of
from aoi_gym.teach import fields, game, lab_pages, lab_watch


@pytest.fixture
def lab_server(tmp_path, request):
    """Starts the lab, and gives its port and its process without waiting. It must log no error."""
    port = free_port()
    log = tmp_path / "log"
    command = [*AOI_GYM, "lab", "--no-browser", "--port", str(port), *request.param.split()]
    with log.open("w") as output:
        server = subprocess.Popen(command, cwd=tmp_path, stdout=output, stderr=output)
    yield port, server
    server.kill()
    server.wait()
    assert not re.search("Traceback|Error|not found", log.read_text())


@pytest.fixture
def lab(lab_server, page):
    """The lab's page. In this order, the server starts while the browser does."""
    port, _ = lab_server
    wait_until(lambda: is_listening(port))
    page.goto(f"http://127.0.0.1:{port}")
    return page


@pytest.mark.slow
@pytest.mark.parametrize("lab_server", ["--env FrozenLake-v1 --horizon 7"], indirect=True)
def test_a_teachers_own_problem_is_stepped_through_until_the_server_stops(lab, lab_server):
    expect(lab.get_by_text("The optimal return is 0.0101")).to_be_visible(timeout=120_000)
    lab.get_by_role("tab", name="Watch").click()
    lab.get_by_role("button", name="Next step").click(click_count=9)
    expect(lab.get_by_text("over 7 steps. After step 7 of 7")).to_be_visible(timeout=120_000)
    page_content = lab.locator("#App > *").first
    expect(page_content).to_have_css("opacity", "1")
    lab_server[1].kill()
    expect(page_content).to_have_css("opacity", "0.15", timeout=120_000)


@pytest.mark.slow
@pytest.mark.parametrize("lab_server", ["--age-cap 20"], indirect=True)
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

    # A cap that is typed and not entered must survive the change of tab.
    lab.get_by_role("textbox", name="Age cap").fill("170")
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
    you, _ = game.play(System(0.2, 1, 1, 170), 1, moves)
    sees(f"You: cost {you.cost:g}, regret {you.regret:.3f}")

    open_tab("Watch")
    sees("cap 170. After step 1 of")
    lab.get_by_role("slider").last.press("End")
    optimum = f"{solve(System(0.2, 1, 1, 170)).average_cost:.4f}"[:-1]
    sees(re.compile(rf"between {optimum}\d and {optimum}"))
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


def test_watch_closes_on_the_optimum_of_the_system_that_is_shown():
    history, notice = lab_pages.watched_system(System(1, 0.1, age_cap=100))
    assert history.estimates[-1] == pytest.approx(18.5269, abs=1e-4)
    assert notice == ""


def test_watch_says_so_if_it_solves_a_smaller_system(monkeypatch):
    monkeypatch.setattr(lab_watch, "_MAX_STATES", 1000)
    history, notice = lab_pages.watched_system(System(0.5, 0.5, packets=3))
    assert history.scorer.name.startswith("K = 3")
    assert "This is not the system above" in notice.text
    assert history.scorer.name in notice.text


def test_an_unexpected_error_is_shown():
    with pytest.raises(marimo.MarimoStopError) as stopped, lab_pages.working(""):
        raise KeyError("<b>")
    assert "That failed with KeyError" in stopped.value.output.text
    assert "<b>" not in stopped.value.output.text


def test_advice_of_a_cap_says_if_the_lab_would_refuse_it():
    view = view_of(models.Scheduling(age_cap=10))
    assert fields.note_on_advice(view, "A cap of 50 should be enough") == ""
    assert 6 * 50**3 < fields._MAX_OUTCOMES < 6 * 80**3
    assert "too large for the lab" in fields.note_on_advice(view, "A cap of 80 should be enough")


def test_a_mistake_in_the_flags_is_reported_before_the_server_starts(cli):
    assert "cannot be made" in cli("lab --env Nowhere-v0")[2]
    assert "--discount needs --model or --env" in cli("lab --discount 0.9")[2]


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
