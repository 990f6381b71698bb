import gymnasium as gym
import moviepy
import numpy as np
import pytest

import level2
from level2.envs.view.canvas import CAR_COLOURS, pygame


def press(*keys):
    for key in keys:
        pygame.event.post(pygame.event.Event(pygame.KEYDOWN, key=key))


def test_frames_show_both_cars_and_survive_another_envs_close():
    one, other = (gym.make("LaneChangeL2-v0", render_mode=mode) for mode in ("rgb_array", "human"))
    one.reset(seed=0)
    other.reset(seed=0)
    before = one.render()
    other.close()
    np.testing.assert_array_equal(one.render(), before)
    for colour in CAR_COLOURS[:2]:
        assert (before == colour).all(axis=-1).sum() > 1000


@pytest.mark.parametrize("restarts", [False, True])
def test_the_window_survives_another_environments_quit(restarts):
    env = gym.make("LaneChangeL2-v0", render_mode="human")
    env.reset(seed=0)
    pygame.display.quit()
    pygame.quit()
    if restarts:
        pygame.display.init()
        pygame.display.set_mode((50, 50))
    assert not env.step([0, 0])[3]
    press(pygame.K_q)
    assert env.step([0, 0])[3]


def test_the_window_shows_the_observers_overlay_and_obeys_keys(monkeypatch):
    from level2.envs.view import drawing as view

    drawn, draw = [], view.draw
    monkeypatch.setattr(view, "draw", lambda scene: drawn.append(scene) or draw(scene))
    env = level2.OnlineObserver(gym.make("LaneChangeL2-v0", render_mode="human"))
    env.reset(seed=0)
    press(pygame.K_SPACE, pygame.K_n)
    assert not env.step([0, 0])[3]
    assert env.unwrapped.display.window.paused
    assert [len(scene.overlay.estimates) for scene in drawn] == [1, 2]
    press(pygame.K_q)
    assert env.step([0, 0])[3]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_video_has_the_episodes_length(tmp_path):
    env = gym.wrappers.RecordVideo(gym.make("LaneChangeL2-v0", steps=19, render_mode="rgb_array"), tmp_path / "videos")
    env.reset(seed=0)
    while not env.step([0, 0])[3]:
        pass
    env.close()
    with moviepy.VideoFileClip(next(tmp_path.glob("videos/*.mp4"))) as video:
        assert video.duration == pytest.approx(2.0, abs=0.05)


def test_the_window_works_without_pygame_ces_own_class(monkeypatch):
    from level2.envs.view.canvas import pygame

    monkeypatch.delattr(pygame, "Window")
    env = gym.make("LaneChangeL2-v0", render_mode="human")
    env.reset(seed=0)
    assert pygame.surfarray.array3d(pygame.display.get_surface()).std() > 10
    env.close()
