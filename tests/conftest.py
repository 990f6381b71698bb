import gc
import os
import subprocess
import sys
import warnings
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

import pytest

SHARED_TRAFFIC = Path(__file__).parents[2] / "shared" / "traffic"
gc.set_threshold(100_000)  # Imports and tracing make millions of small objects.


# Files that trace the same programs go to one worker.
TOGETHER = {
    "environments": ("envs", "game_envs", "learning", "own_models", "programs", "view"),
    "the highway": ("awkward_files", "highway", "releases", "scan"),
    "the linear game": ("amortised", "posterior_mathematics", "trials"),
    "the posterior": ("commands", "individuals", "observers", "verdicts"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    groups = {f"test_{name}": group for group, names in TOGETHER.items() for name in names}
    for item in items:
        item.add_marker(pytest.mark.xdist_group(groups.get(item.path.stem, item.path.stem)))


@pytest.fixture(scope="session", autouse=True)
def compile_once(tmp_path_factory):
    """Test workers and the commands that they start share one fresh compilation cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ.update(OPENBLAS_NUM_THREADS="1", SDL_VIDEODRIVER="dummy")
    # Most programs run only briefly. The solver and the observer's steps set their own level, as they do for users.
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):  # Later ones lack the older, quicker emitters, and abort on the flag.
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    import jax

    for name, value in (
        ("jax_compilation_cache_dir", folder),
        ("jax_persistent_cache_min_compile_time_secs", 0.3),
        ("jax_traceback_in_locations_limit", 0),
    ):
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)
    yield
    gc.freeze()  # Or pytest would search all traced programs for garbage five times more.


@pytest.fixture(scope="session")
def cases():
    from reference import reference_cases

    return reference_cases()


@pytest.fixture
def traffic():
    if not SHARED_TRAFFIC.is_dir():
        pytest.skip("the recorded traffic belongs to others and is not part of the project")
    return SHARED_TRAFFIC


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """In this process, which has traced the games already. Any exception but an exit would be a traceback."""
    from level2.scripts.cli import main

    def run(*arguments, stdin="", fails=False):
        (tmp_path / "stdin").write_text(stdin)
        capfd.readouterr()
        with monkeypatch.context() as patch, (tmp_path / "stdin").open() as piped, warnings.catch_warnings():
            patch.chdir(tmp_path)
            patch.setattr(sys, "argv", ["level2", *map(str, arguments)])
            patch.setattr(sys, "stdin", piped)
            with pytest.raises(SystemExit) as ended:
                main()
        printed = capfd.readouterr()
        assert bool(ended.value.code) == fails, (ended.value.code, printed.err)
        return f"{printed.err}{ended.value.code}" if fails else printed.out

    return run


@pytest.fixture(scope="module")
def quick_compilation():
    """For modules that solve many different games once each: half the time to compile, and ten times as long to run."""
    import jax

    from level2.games import compiling, equilibrium

    without_options = cache(lambda function, *settings: jax.jit(partial(function, *settings)))
    with pytest.MonkeyPatch.context() as patch:
        for module in (compiling, equilibrium):
            patch.setattr(module, "outermost_jit", without_options)
        jax.config.update("jax_disable_most_optimizations", True)
        yield
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def python(tmp_path):
    def run(code, *arguments):
        (tmp_path / "script.py").write_text(code)
        line = [sys.executable, "script.py", *map(str, arguments)]
        done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path, timeout=300)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
