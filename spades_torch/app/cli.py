"""`spades-torch [FILE] [key=value ...]`."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from .arguments import NO_FOLDER, for_hydra

_MISTAKES = (
    ValueError,
    TypeError,
    OSError,
    EOFError,
    ImportError,
    RuntimeError,
    HydraException,
    OmegaConfBaseException,
)


def _run(config: DictConfig, typed: list[str]) -> None:
    # torch takes seconds to load, which --help and --cfg need not wait for.
    from ..data.files import as_path
    from .job import run_job

    sys.argv[1:] = typed  # Lightning starts its other processes with these
    settings = HydraConfig.get()
    sweeping = settings.mode == RunMode.MULTIRUN
    if sweeping:
        print(f"\n[{settings.job.num}] {' '.join(settings.overrides.task)}")
    # Errors are caught here too, or Hydra would add lines of its own. Paths count from where the command was typed.
    with _plain_errors(), chdir(settings.runtime.cwd):
        if config.out is None:
            raise ValueError(NO_FOLDER)
        if sweeping and config.get("trainer") and config.trainer.get("strategy") == "ddp":
            raise ValueError("trainer=ddp cannot be swept, because each process would start the whole sweep again.")
        run_job(config, Path(settings.runtime.output_dir) if sweeping else as_path(config.out))


def main() -> None:
    """Run the command. A mistake ends it with one line and status 2; SPADES_TRACEBACK=1 shows the traceback."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a column's name must not crash a terminal that cannot show it
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then passes errors on instead of printing them
    typed = sys.argv[1:]

    @hydra.main(config_path="pkg://spades_torch.conf", config_name="config", version_base="1.3")
    def run(config: DictConfig) -> None:
        _run(config, typed)

    with _plain_errors(), _unwinding_on_termination():
        sys.argv[1:] = for_hydra(typed)
        run()


@contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """SIGTERM would end the process at once, and leave the drafts of its files behind."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        expected = isinstance(error, (*_MISTAKES, MemoryError)) or type(error).__name__ == "MisconfigurationException"
        if not expected or os.environ.get("SPADES_TRACEBACK") == "1":
            raise
        print(f"spades-torch: error: {_one_line(error)}", file=sys.stderr)
        sys.exit(2)


def _one_line(error: BaseException) -> str:
    while isinstance(error, InstantiationException) and error.__cause__:
        error = error.__cause__
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer columns, model.covariance_type=diag, or a .npy file, which is read in batches."
    if isinstance(error, OverrideParseException):
        return f"Cannot read the setting {error.override}: {error.message.splitlines()[0]}. Quote unusual values."
    message = str(error).split("Config search path:")[0].split("See https://")[0]
    if "To append to your config" in message:
        return f"{message.splitlines()[0]} There is no such setting; spades-torch --help lists them."
    return " ".join(message.split()) or type(error).__name__
