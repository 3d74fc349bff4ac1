"""A copied bundle, and a controller that has lost its disk."""

import shutil

import pytest
from controller.test_live import diary, ring
from support.by_hand import CONTROLLER, by_hand, free_port, rqd, small_experiment


@pytest.mark.slow
def test_two_daemons_with_one_key_are_named_everywhere(tmp_path):
    experiment = small_experiment(sampling={"sweeps": 100_000}, timing={"pace": "20ms", "deadline": 1})
    with by_hand(tmp_path, experiment) as site:
        copy = shutil.copytree(site.bundle("1"), tmp_path / "copy")
        site.start_all()
        original = site.daemons["1"]
        assert not any(node["twin"] for node in site.reach(5)["nodes"].values())
        site.start("1", "--bind", f"127.0.0.1:{free_port()}", bundle=copy)
        site.daemons[CONTROLLER].says('two daemons have the key of node "1"')
        original.says("another daemon has this node's key")
        assert 'Two daemons have the key of node "1"' in rqd("status", site.folder).stdout
        site.ask("stop")
        result = site.collect()
    assert result["verdict"] == "inconclusive" and "Two daemons had the key" in " ".join(result["reasons"])


def lose_the_disk(site):
    site.start_all()
    site.reach(10)
    site.daemons[CONTROLLER].kill()
    shutil.rmtree(site.bundle(CONTROLLER) / "state")


def test_a_controller_without_its_disk_does_not_step_the_plant_again(tmp_path):
    with by_hand(tmp_path, ring(tmp_path)) as site:
        lose_the_disk(site)
        before = len(diary(tmp_path))
        site.start(CONTROLLER).says("this disk holds only 0")
        assert site.daemons[CONTROLLER].wait() == 2
    assert diary(tmp_path)[before:] == ["open", "close"]


@pytest.mark.slow
def test_it_goes_on_where_the_steps_can_be_drawn_again(tmp_path):
    with by_hand(tmp_path, small_experiment(timing={"pace": "30ms"})) as site:
        lose_the_disk(site)
        site.start(CONTROLLER)
        assert site.collect()["verdict"] == "pass"
