"""Run a notebook through papermill, on the interpreter that runs this code."""

import math
import os
import queue
import re
import textwrap
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import nbformat
import papermill
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.channels import AsyncZMQSocketChannel
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook

from agemodels._cli.errors import NotebookError, UsageError
from agemodels._cli.warm_up import warm_up
from agemodels.checks._report import LENIENT_VARIABLE

OUTPUT_VARIABLE = "AGEMODELS_OUTPUT"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


def read_notebook(path: Path) -> NotebookNode:
    """Load a notebook, or say why it cannot be loaded."""
    try:
        notebook: NotebookNode = nbformat.read(path, as_version=4)
    except (ValueError, AttributeError, TypeError, nbformat.ValidationError) as error:
        raise UsageError(f"{path} is not a readable notebook: {error}") from None
    return notebook


def with_parameters(notebook: NotebookNode, values: Mapping[str, Any]) -> NotebookNode:
    """A copy with a cell that sets `values`, after the parameters cell."""
    notebook = load_notebook_node(notebook)
    if values:
        # Injected apart from the run, where papermill's own parser would warn of valid names.
        notebook = parameterize_notebook(
            notebook, dict(values), kernel_name="python3", language="python"
        )
    return notebook


def compile_for(notebooks: Iterable[NotebookNode]) -> None:
    """Compile here and once, where the user sees why it takes a while, and not in each kernel."""
    if any(".simulate(" in cell.source for notebook in notebooks for cell in notebook.cells):
        warm_up()


class _ThisInterpreter(KernelSpecManager):
    """Ignores the installed kernels, any of which may belong to another environment."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        # The kernel would otherwise log its own orderly shutdown as an error.
        return KernelSpec(**get_kernel_dict(extra_arguments=["--IPKernelApp.log_level=CRITICAL"]))


class _Polling(AsyncZMQSocketChannel):
    """Looks for a reply every second: nbclient can sleep through that of a cell with a widget."""

    async def get_msg(self, timeout: float | None = None) -> dict[str, Any]:  # type: ignore[override]
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            try:
                return await super().get_msg(min(1.0, max(0.0, deadline - time.monotonic())))
            except queue.Empty:
                if time.monotonic() >= deadline:
                    raise


class Execution:
    """One run of a notebook, which another thread may stop.

    The kernel starts in `folder`. A paper writes its ledger and figures under `output`.
    """

    def __init__(self, notebook: NotebookNode, folder: Path, output: Path) -> None:
        self.notebook = notebook
        self.folder = folder
        self.output = output
        self._kernel: AsyncKernelManager | None = None
        self._cell_index: int | None = None
        self._stopped = False

    def run(self, after_cell: Callable[[], object] = lambda: None) -> NotebookNode:
        """Return the executed notebook, or raise `NotebookError` naming the cell at fault."""
        if self._stopped:
            raise NotebookError("not started")
        try:
            executed: NotebookNode = papermill.execute_notebook(
                self.notebook,
                None,
                kernel_name="python3",
                progress_bar=False,
                start_timeout=300,
                kernel_manager_class=self._kernel_class(),
                resources={"metadata": {"path": str(self.folder)}},
                on_cell_execute=self._before_cell,
                on_cell_executed=lambda **_: after_cell(),
                coalesce_streams=True,
                record_timing=False,
            )
        except papermill.PapermillExecutionError as error:
            traceback = _COLOUR_CODE.sub("", "\n".join(error.traceback))
            summary = f"{error.ename}: {error.evalue}"
            raise NotebookError(f"{self._where('failed')}\n{traceback or summary}") from None
        except DeadKernelError:
            cause = "was interrupted" if self._stopped else "lost its kernel (out of memory?)"
            raise NotebookError(self._where(cause)) from None
        except RuntimeError as error:
            raise NotebookError(f"{self._where('stopped')}\n{error}") from None
        return executed

    def stop(self) -> None:
        """Kill the kernel, since compiled code ignores an interrupt."""
        self._stopped = True
        process = getattr(self._kernel and self._kernel.provisioner, "process", None)
        if process is not None:
            process.kill()

    def _before_cell(self, cell: NotebookNode, cell_index: int) -> None:
        self._cell_index = cell_index
        if self._stopped:
            raise DeadKernelError

    def _where(self, event: str) -> str:
        if self._cell_index is None:
            return f"{event} before its first cell"
        cells = self.notebook.cells[: self._cell_index + 1]
        count = sum(cell.cell_type == "code" and bool(cell.source.strip()) for cell in cells)
        source = textwrap.indent(cells[-1].source, "    ")
        return f"{event} in cell {len(cells)} (In [{count}]):\n{source}"

    def _environment(self) -> dict[str, str]:
        # The matrices are small, and papers run side by side: more threads only compete.
        environment = dict.fromkeys(_THREAD_VARIABLES, "1") | dict(os.environ)
        # Any other back end would leave the notebook without its pictures.
        environment.pop("MPLBACKEND", None)
        # A failed verdict is read from the ledger, after the notebook has run to its end.
        environment[LENIENT_VARIABLE] = "1"
        # A progress bar would be stored in the notebook, and only on a slow machine.
        return environment | {OUTPUT_VARIABLE: str(self.output), "TQDM_DISABLE": "1"}

    def _kernel_class(self) -> type[AsyncKernelManager]:
        """papermill takes a kernel manager's class, and offers no other way to set these."""
        execution = self

        class Kernel(AsyncKernelManager):
            async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
                execution._kernel = self
                self.kernel_spec_manager = _ThisInterpreter()
                await super().start_kernel(**options, env=execution._environment())

            def client(self, **options: Any) -> Any:
                return super().client(shell_channel_class=_Polling, **options)

        return Kernel
