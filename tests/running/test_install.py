"""The README's snippet, run from an installed copy with no compiler and nowhere to write."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SNIPPET = """
import sys
import numpy as np, pymc as pm
before = set(sys.modules)
import pymc_polyagamma
from pymc_polyagamma import PolyaGammaGibbs

assert pymc_polyagamma.__file__.startswith(sys.argv[1])
assert not {"arviz", "bambi", "dask", "distributed", "matplotlib"} & (set(sys.modules) - before)
rng = np.random.default_rng(0)
X = rng.normal(size=(500, 2))
y = X @ [1.0, -1.0] + rng.logistic(size=500) > 0
with pm.Model():
    beta = pm.Normal("beta", 0, 2.5, shape=X.shape[1])
    pm.Bernoulli("y", logit_p=X @ beta, observed=y)
    results = [pm.sample(step=PolyaGammaGibbs(), random_seed=1), pymc_polyagamma.sample()]
for idata in results:
    assert np.allclose(idata["posterior"]["beta"].mean(("chain", "draw")), [1, -1], atol=0.3)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr[-3000:]


def pip(*arguments):
    isolation = ["--no-build-isolation"] if importlib.util.find_spec("hatchling") else []
    run(sys.executable, "-m", "pip", *map(str, arguments), "--no-deps", *isolation)


def files(folder):
    paths = (path for path in (folder / "pymc_polyagamma").rglob("*") if path.is_file())
    return {p.relative_to(folder): p.read_bytes() for p in paths if "__pycache__" not in p.parts}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pymc_polyagamma", folder / "pymc_polyagamma", ignore=ignored)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    wheels, site = tmp_path_factory.mktemp("wheels"), tmp_path_factory.mktemp("site")
    pip("wheel", source, "--wheel-dir", wheels)
    pip("install", *wheels.glob("*.whl"), "--target", site, "--no-compile")
    return site


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_installs_the_same_files_as_the_wheel(source, installed, tmp_path):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run(*git, *command)
    pip("install", f"git+{source.as_uri()}", "--target", tmp_path, "--no-compile")
    assert files(tmp_path) == files(installed) == files(source)


def test_with_no_compiler_a_read_only_install_and_an_unwritable_home(installed, tmp_path):
    # Permissions do not bind root, but nobody can make a folder where there is a file.
    home = tmp_path / "home"
    for path in [home, *(init.parent / "__pycache__" for init in installed.rglob("__init__.py"))]:
        path.touch()
    before = set(installed.rglob("*"))
    environment = {
        "HOME": str(home),
        "PATH": str(tmp_path),
        "PYTHONPATH": str(installed),
        # PyTensor itself cannot be imported without somewhere to write.
        "PYTENSOR_FLAGS": f"cxx=,base_compiledir={tmp_path / 'pytensor'}",
        **{name: os.environ[name] for name in ["LD_LIBRARY_PATH"] if name in os.environ},
    }
    run(sys.executable, "-c", SNIPPET, str(installed), cwd=tmp_path, env=environment)
    assert set(installed.rglob("*")) == before
