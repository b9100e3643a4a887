"""Settings for the tests and for the notebooks' kernels, which inherit them."""

import importlib
import os
import pkgutil
import sys

import pytest

# A progress bar appears only on a slow machine, and some tests read standard error.
os.environ["TQDM_DISABLE"] = "1"
# Either would change what a notebook shows or writes.
os.environ.pop("MPLBACKEND", None)
os.environ.pop("AGEMODELS_OUTPUT", None)


@pytest.fixture(autouse=True)
def no_figure_is_left_open():
    """The next test would draw on it, and which test that is varies from run to run."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Keep a file's tests on one worker. `--dist=loadfile` would make xdist a requirement."""
    from xdist.scheduler import LoadFileScheduling

    return LoadFileScheduling(config, log)


def pytest_collection_finish(session):
    """Hypothesis draws on the constants of loaded modules, so its seed alone fixes no example."""
    package = importlib.import_module("agemodels")
    for module in pkgutil.walk_packages(package.__path__, "agemodels."):
        importlib.import_module(module.name)
    # Compile once, and not in each kernel.
    if any(item.path.suffix == ".ipynb" for item in session.items):
        importlib.import_module("agemodels._cli.warm_up").warm_up()
