"""Settings for the tests and for the notebooks' kernels, which inherit them."""

import importlib
import os
import pkgutil

# A progress bar appears only on a slow machine, so it cannot be part of a validated output.
os.environ["TQDM_DISABLE"] = "1"
# Either would change what a notebook shows or writes.
os.environ.pop("MPLBACKEND", None)
os.environ.pop("AGEMODELS_OUTPUT", None)


def pytest_collection_finish(session):
    """Hypothesis draws on the constants of loaded modules, so its seed alone fixes no example."""
    package = importlib.import_module("agemodels")
    for module in pkgutil.walk_packages(package.__path__, "agemodels."):
        importlib.import_module(module.name)
    # A kernel that had to compile would say so in a validated output.
    if any(item.path.suffix == ".ipynb" for item in session.items):
        importlib.import_module("agemodels._cli.warm_up").warm_up()
