import pytest
from runners import campaign
from support.lab import replayed, simulated

from rqd_controller.checks import lasting_faults
from rqd_controller.judge import breach, envelope, replay, snapshot_check
from rqd_node.defences import trim


@pytest.mark.parametrize("first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (50, 100, 150))])
def test_random_graphs_attacks_and_faults_breach_nothing_and_replay(tmp_path, first):
    for seed in range(first, first + 50):
        if found := campaign.trouble(seed, tmp_path / str(seed)):
            pytest.fail(found, pytrace=False)


def test_the_campaign_finds_a_rule_that_trims_one_too_few(tmp_path, monkeypatch):
    sound = trim.trimmed_pull
    monkeypatch.setattr(trim, "trimmed_pull", lambda own, heard, f: sound(own, heard, max(f - 1, 0)))
    seed, found = next((s, f) for s in range(0, 1000, 5) if (f := campaign.trouble(s, tmp_path / str(s))))
    assert "left the envelope" in found and f"campaign.py --seed {seed} " in found


@pytest.mark.slow
def test_the_campaign_finds_an_allowance_that_is_the_whole_tables(tmp_path, monkeypatch):
    def lenient(values, low, high):
        distance, worst = breach.distance_outside(values, low, high)
        return distance * (distance > 1e-9 * abs(high).max()), worst

    for module in (snapshot_check, replay):
        monkeypatch.setattr(module, "distance_outside", lenient)
    assert "envelope was left" in next(
        f for s in range(4, 2000, 5) if (f := campaign.trouble(s, tmp_path / str(s)))
    )


def test_the_campaign_finds_baselines_that_start_again(tmp_path, monkeypatch):
    monkeypatch.setattr(envelope.Envelope, "_carry_over", lambda *_: None)
    found = next(f for s in range(1, 100, 5) if (f := campaign.trouble(s, tmp_path / str(s))))
    assert "differs from the unbroken one in ['bias'" in found


@pytest.mark.slow
def test_the_campaign_finds_a_check_that_overlooks_cut_links(tmp_path, monkeypatch):
    monkeypatch.setattr(lasting_faults, "_cut_links", lambda plan: [])
    monkeypatch.setattr(campaign, "LONGER_RUNS", campaign.LONGER_RUNS[:2])
    seed, found = next((s, f) for s in range(2, 500, 5) if (f := campaign.trouble(s, tmp_path / str(s))))
    assert "Agreement is guaranteed, but" in found
    monkeypatch.undo()
    assert campaign.trouble(seed, tmp_path / "sound") is None


def test_a_run_may_end_before_a_held_up_node_reaches_its_kill(tmp_path):
    faults = [
        {"kind": "pause", "node": 1, "at": 5, "resume_after": "1h"},
        {"kind": "kill", "node": 1, "at": 30},
    ]
    simulated(tmp_path, faults=faults)
    assert any("before its scripted kill" in note for note in replayed(tmp_path).notes)


@pytest.mark.parametrize("seed", [800, 2398])
def test_the_run_waits_for_a_liar_that_is_away_and_due_to_turn_regular(tmp_path, seed):
    assert campaign.trouble(seed, tmp_path) is None


def test_the_run_waits_for_a_node_that_joins_after_the_others_have_finished(tmp_path):
    assert campaign.trouble(2228, tmp_path) is None
    assert replayed(tmp_path / "auto").nodes["joiner-2"]["joined_at"] == 29
