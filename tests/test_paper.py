import csv

import numpy as np
import pytest

import level2
from level2.scripts.paper import lq as paper_lq


def test_reference_episodes_replay(cases):
    for case in cases:
        episode = level2.simulate(beliefs=case.beliefs, initial_state=case.initial_state)
        np.testing.assert_allclose(episode.states[..., :2], case.positions, atol=0.02)
        assert episode.outcome == ("merged" if case.merges else "deadlocked")


def test_the_grid_of_beliefs():
    for first, second in 0.5 + 0.5 * np.array(list(np.ndindex(8, 8))):
        episode = level2.simulate(beliefs=[[1, first], [second, 1]])
        assert episode.status.max() < level2.Status.FAILED
        assert np.linalg.norm(episode.states[:, 0, :2] - episode.states[:, 1, :2], axis=1).min() >= 1.8
        if second != 2.5:
            assert episode.outcome == ("merged" if second <= 2 else "deadlocked")


def test_presets():
    assert level2.simulate("aligned").merge_step < 22
    assert level2.simulate("deadlock").outcome == level2.simulate("misread").outcome == "deadlocked"
    assert 55 <= level2.simulate("late-merge").merge_step <= 65


def test_proposition_1(tmp_path):
    paper_lq.proposition1(tmp_path, lambda *_: None)
    losses = [float(row["loss"]) for row in csv.DictReader((tmp_path / "proposition1.csv").read_text().splitlines())]
    assert sorted(losses[:3]) == pytest.approx([0.0612, 0.4041, 0.6025], abs=1e-4)
    assert losses[6:] == pytest.approx([0.0816, 0.4444, 0.5938], abs=1e-4)
    assert (tmp_path / "proposition1.pdf").read_bytes().startswith(b"%PDF")


def test_only_level_2_fits_the_lq_game():
    game, beliefs = paper_lq.shared_plane(3), paper_lq.supplement_b(2)
    one, two = (level2.infer_lq(game, paper_lq.START, game.play(paper_lq.START, beliefs), level) for level in (1, 2))
    assert two.loss < 1e-6
    assert one.loss == pytest.approx(0.0477, rel=0.03)
    assert np.linalg.eigvalsh(two.estimate).min() > -1e-9
    assert one.loss < game.level1_bounds(paper_lq.START, beliefs).upper
    assert game.heterogeneity(paper_lq.supplement_b(1)) < 1e-9 < game.heterogeneity(beliefs)


def test_a_scenario_survives_its_file(tmp_path):
    for road in (level2.load_scenario("late-merge"), level2.highway([0, 3.5, 7])):
        (tmp_path / "road.toml").write_text(road.to_toml())
        assert level2.load_scenario(tmp_path / "road.toml") == road


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("horizn = 3", "horizn is not a setting"),
        ("[weights]\nlane = -1", "weights.lane"),
        ("beliefs = [[1, 1]]", "2 rows of 2"),
        ("version = 2", "version 1"),
        ("dt = ", "road.toml"),
    ],
)
def test_a_bad_scenario_names_the_cause(tmp_path, text, cause):
    (tmp_path / "road.toml").write_text(text)
    with pytest.raises(level2.ScenarioError, match=cause):
        level2.load_scenario(tmp_path / "road.toml")
