"""Traced programs on disk: a later run must skip tracing, and never get another program's answer."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from level2.games import compiling, stored_programs
from level2.games.stored_programs import stored

traces = []


def powers(exponent, move, numbers):
    traces.append(exponent)
    return move(numbers) ** exponent


def doubled(numbers):
    return 2 * numbers


def negated(numbers):
    return -numbers


def in_a_new_run(exponent=2, move=doubled, numbers=(1.0, 2.0)):
    run = jax.jit(lambda *arguments: stored(powers, (exponent,), *arguments))
    return run(Partial(move), np.array(numbers)).tolist()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Of programs, with this module counted as the package's own."""
    usual = jax.config.jax_compilation_cache_dir
    monkeypatch.setattr(stored_programs, "_OWN_MODULES", (__name__,))
    monkeypatch.delenv("LEVEL2_CACHE", raising=False)
    jax.jit(jnp.sin)(1.0)  # JAX settles on its own folder at first use.
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    traces.clear()
    yield tmp_path / "level2-programs"
    jax.config.update("jax_compilation_cache_dir", usual)


def test_a_later_run_traces_nothing_and_takes_new_numbers(folder):
    assert in_a_new_run() == [4, 16]
    assert in_a_new_run(numbers=(3.0, 4.0)) == [36, 64]
    assert len(traces) == len(list(folder.iterdir())) == 1


def test_another_setting_function_shape_or_source_is_another_program(folder, monkeypatch):
    in_a_new_run()
    assert in_a_new_run(exponent=3) == [8, 64]
    assert in_a_new_run(move=negated) == [1, 4]
    assert in_a_new_run(numbers=(1.0,)) == [4]
    monkeypatch.setattr(stored_programs, "_SOURCE", "of a later release")
    in_a_new_run()
    assert len(traces) == len(list(folder.iterdir())) == 5


@pytest.mark.parametrize("damaged", [lambda content: content[:-9], lambda content: content[:40] + content[:39:-1]])
def test_a_damaged_program_is_replaced(folder, damaged):
    in_a_new_run()
    (file,) = folder.iterdir()
    file.write_bytes(damaged(file.read_bytes()))
    assert in_a_new_run() == in_a_new_run() == [4, 16]
    assert len(traces) == 2


def test_a_function_that_its_name_does_not_fix_is_never_stored(folder):
    for factor in (2, 3):
        assert in_a_new_run(move=lambda numbers, factor=factor: factor * numbers) == [factor**2, 4 * factor**2]
    in_a_new_run(move=jax.nn.softmax)
    assert not folder.exists()


def test_a_function_with_no_module_is_never_stored(folder):
    exec("def tripled(numbers): return 3 * numbers", names := {})
    assert in_a_new_run(move=names["tripled"]) == [9, 36]
    assert not folder.exists()


def test_the_switch_turns_it_off(folder, monkeypatch):
    monkeypatch.setenv("LEVEL2_CACHE", "0")
    assert in_a_new_run() == [4, 16]
    assert not folder.exists()


def test_a_folder_that_cannot_be_made_only_costs_time(folder):
    folder.write_text("a file in its place")
    assert in_a_new_run() == in_a_new_run() == [4, 16]


SOLVED_WITHOUT_THE_SOLVER = """
import level2
from level2.games import sensitivity
if {is_later}:
    sensitivity.find_equilibrium = None
print(level2.solve(level2.lane_change_game(), [[1, 1, 0, 1], [3.2, 0.9, 0, 1]], [1, 1]).controls.tolist())
"""


def test_the_built_in_games_solver_is_stored(python, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")  # It compiles as a user's program does.
    first, later = (python(SOLVED_WITHOUT_THE_SOLVER.format(is_later=is_later)) for is_later in (False, True))
    assert first == later


@pytest.mark.parametrize("is_watched", [True, False])
def test_compiling_says_so_to_whoever_watches(is_watched, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_watched)
    compiling.compile_together(object(), list)
    assert ("Compiling" in capsys.readouterr().err) == is_watched
