import os
import subprocess
import sys
from pathlib import Path

import pytest

SHARED_TRAFFIC = Path(__file__).parents[2] / "shared" / "traffic"


@pytest.fixture(scope="session", autouse=True)
def compile_once(tmp_path_factory):
    """Test workers and the commands that they start share one fresh compilation cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ.update(JAX_COMPILATION_CACHE_DIR=folder, OPENBLAS_NUM_THREADS="1", SDL_VIDEODRIVER="dummy")
    import jax

    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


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
def command(tmp_path):
    def run(*arguments, stdin=None, fails=False):
        line = [sys.executable, "-m", "level2.scripts", *map(str, arguments)]
        done = subprocess.run(line, input=stdin, capture_output=True, text=True, cwd=tmp_path, timeout=300)
        assert "Traceback" not in done.stderr, done.stderr
        assert bool(done.returncode) == fails, done.stderr
        return done.stderr if fails else done.stdout

    return run


@pytest.fixture
def python(tmp_path):
    def run(code):
        (tmp_path / "script.py").write_text(code)
        done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, cwd=tmp_path, timeout=300)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
