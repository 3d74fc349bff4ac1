"""The page in Chromium, on made-up statuses."""

import re
from contextlib import contextmanager
from copy import deepcopy

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from support.by_hand import until
from watch.rig import fault_of, figures_of, plan_of, status_of

from rqd_controller.watch.page import serving

MARKUP = ['<img src=x onerror="alert(1)">', "</script><b>&amp;", "a long name, with a comma"]


@pytest.fixture
def shown(browser, tmp_path):
    """Opens the page of a plan that no daemon runs, and yields its view."""

    @contextmanager
    def show(plan, **size):
        with serving(plan, tmp_path) as page:
            page.feed.view.receive_status(status_of(plan))
            page.feed.view.receive_figures(figures_of(plan))
            browser.open(page.url(), **size)
            yield page.feed.view
            assert browser.errors() == []

    return show


def test_names_stay_text_and_fit_a_phone(browser, shown):
    edges = [[a, b] for a in MARKUP for b in MARKUP if a < b]
    with shown(plan_of(graph={"edges": edges}), width=380) as view:
        nodes = {MARKUP[0]: {"attack": MARKUP[0], "suspect": True, "suspected_by": MARKUP[1:]}}
        view.receive_status(status_of(view.plan, 20, nodes, faults=[fault_of(label=MARKUP[1])]))
        browser.sees(f"Node {MARKUP[0]} lies: {MARKUP[0]}.", "#events")
        browser.click(".node.liar")
        browser.sees(MARKUP[0], "#controls")
        browser.sees(MARKUP[1], "#faults")
        assert browser.count("img, #events b, #faults b") == 0
        assert browser.evaluate("document.documentElement.scrollWidth") <= 380


def test_hiding_who_lies_leaves_no_hint_even_after_a_reload(browser, shown):
    def hints():
        markup = browser.evaluate("document.querySelector('main').innerHTML")
        return [
            hint
            for hint in ("lies: noise", "swap", "node liar", "not 1-local", ">noise</text")
            if hint in markup
        ]

    with shown(plan_of()) as view:
        nodes = {
            "3": {"attack": "noise"},
            "4": {"attack": "noise", "suspect": True, "suspected_by": ["0", "1"]},
        }
        view.receive_status(status_of(view.plan, 20, nodes, faults=[fault_of("swap", nodes=["4"])]))
        until(lambda: len(hints()) == 5, hints)
        browser.click("#hide-liars")
        browser.click_node("4")
        assert (hints(), browser.nodes("suspect")) == ([], ["4"])
        browser.click("#hide-suspicion")
        browser.driver.refresh()
        until(lambda: browser.count(".node"))
        assert (hints(), browser.count(".node.suspect, .suspicion")) == ([], 0)


def test_the_keyboard_reaches_nodes_links_and_partitions(browser, shown):
    def tab_to(label):
        for _ in range(30):
            browser.type(Keys.TAB)
            if (
                browser.evaluate("document.activeElement.ariaLabel ?? document.activeElement.textContent")
                == label
            ):
                return
        raise AssertionError(f"Tab never reaches {label}")

    with shown(plan_of()):
        tab_to("Node 0, running")
        browser.type(Keys.SPACE, Keys.RIGHT, Keys.SPACE)
        assert browser.nodes("selected") == ["0", "1"]
        browser.sees("Cut these off from the rest")
        browser.type(Keys.ENTER)
        tab_to("Link with 2")
        browser.type(Keys.ENTER)
        browser.sees("↔", "#controls h2")
        tab_to("Cut")
        browser.type(Keys.ENTER)
        browser.sees("The controller is out of reach.", "#answer")
        browser.type(Keys.ESCAPE)
        browser.sees("Break something")


def test_a_hundred_nodes_stay_apart_and_the_page_does_not_grow(browser, shown):
    def elements_after(start):
        # On a copy, since the server's thread reads the view meanwhile.
        later = deepcopy(view, {id(view.plan): view.plan})
        for position in range(start, start + 1000):
            later.receive_status(
                status_of(view.plan, position, {"7": {"attack": [None, "split"][position % 2]}})
            )
            later.receive_figures(figures_of(view.plan, position))
        vars(view).update(vars(later))
        browser.sees(f"Running: {position:,} of", "#phase")
        return browser.count("*")

    with shown(plan_of(graph={"robust": {"nodes": 100, "r": 3}}, sampling={"sweeps": 10_000})) as view:
        on_top = """[...document.querySelectorAll('.name')].filter(name => {
            const { x, y, width, height } = name.getBoundingClientRect();
            const top = document.elementFromPoint(x + width / 2, y + height / 2);
            return height >= 12 && top.parentNode === name.parentNode;
        }).length"""
        assert browser.evaluate(on_top) == 100
        network = browser.driver.find_element(By.ID, "network")
        corner = (3 - network.rect["width"] // 2, 3 - network.rect["height"] // 2)
        drag = ActionChains(browser.driver).move_to_element_with_offset(network, *corner).click_and_hold()
        drag.move_to_element(network).release().perform()
        assert 10 < len(browser.nodes("selected")) < 40
        assert elements_after(1000) == elements_after(5000)


def test_among_thirty_nodes_those_that_are_cut_off_stand_out(browser, shown):
    plan = plan_of(graph={"complete": 30})
    apart = ["3", "17", "22"]
    links = [link for link in plan.graphs[0] if (link[0] in apart) != (link[1] in apart)]
    with shown(plan) as view:
        assert browser.text("#groups") == "" and "Controller: up" in browser.text("#hub")
        view.receive_status(
            status_of(plan, 20, {"5": {"state": "silent"}}, faults=[fault_of("partition", links=links)])
        )
        browser.sees("The network is split into 2 groups.", "#groups")
        assert "3 nodes: 3, 17, 22" in browser.text("#groups") and browser.nodes("apart") == apart
        assert re.search(r"\d\d:\d\d:\d\d\s+5\s+Begins: partition", browser.text("#events"))
        view.handle_no_answer("gone")
        browser.sees("Controller: does not answer", "#hub")


def test_only_the_links_of_the_moment_are_drawn(browser, shown):
    def links():
        return browser.evaluate(
            "[...document.querySelectorAll('[data-link]')].map(link => link.dataset.link)"
        )

    ring = {"edges": [["a", "b"], ["b", "c"], ["c", "d"], ["d", "a"]]}
    faults = [{"kind": "rewire", "at": 15, "add": [["a", "c"]]}, {"kind": "leave", "node": "b", "at": 15}]
    with shown(plan_of(graph=ring, faults=faults)) as view:
        assert sorted(links()) == ["0-1", "0-3", "1-2", "2-3"]
        browser.click('[data-link="0-1"]')
        until(lambda: browser.count(".link.selected") == 1, browser.text)
        view.receive_status(status_of(view.plan, 15, {"b": {"state": "left"}}))
        until(lambda: sorted(links()) == ["0-2", "0-3", "2-3"], links)
        assert browser.count(".link.selected") == 0


def test_the_page_asks_before_it_ends_a_run(browser, shown):
    with shown(plan_of()):
        browser.press("End the run now")
        browser.press("Keep it running")
        browser.press("End the run now")
        assert browser.text("#answer") == ""
        browser.press("Yes, end it")
        browser.sees("The controller is out of reach.", "#answer")
