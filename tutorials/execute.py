"""Execute notebooks in place with this interpreter: python tutorials/execute.py [NOTEBOOK ...]. The default is all."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient


def execute(path: Path) -> None:
    """Raises if a cell does, and then leaves the file as it was."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # With no folder to search, the only kernel is this interpreter's.
        kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":
            # Kernels that start side by side can race for a TCP port.
            kernel.transport, kernel.ip = "ipc", str(Path(scratch) / "kernel")
        client = NotebookClient(notebook, km=kernel, timeout=600, record_timing=False, coalesce_streams=True)
        # Any other backend would leave the plots out.
        env = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        client.execute(cwd=str(path.parent), env=env, cleanup_kc=True)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        execute(Path(name))
