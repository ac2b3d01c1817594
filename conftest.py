"""Settings for the whole test run, doctests included. They must precede the import of JAX."""

import os
import signal
from importlib.metadata import version
from pathlib import Path
from typing import Any

# The tests are small, so nearly all of their time is compilation: make it quick, and share it.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
_FLAGS = ["--xla_cpu_parallel_codegen_split_count=1", "--xla_llvm_disable_expensive_passes=true"]
if version("jaxlib").startswith("0.10."):
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_experimental_ynn_fusion_type="]
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
# Compiled programs are kept between runs. JAX knows each by its content, so none can be stale.
_CACHE, _CACHE_BYTES = Path(__file__).parent / "build/test-cache", 1 << 30
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell's background job ignores Ctrl-C, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser: Any) -> None:
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_configure(config: Any) -> None:
    # In pyproject.toml this filter would import JAX before the settings above.
    config.addinivalue_line("filterwarnings", "error::jaxpmr.ConvergenceWarning")
    if not config.option.markexpr:
        config.option.markexpr = "not figures" + " and not slow" * (not config.option.slow)


def pytest_unconfigure(config: Any) -> None:
    from jaxpmr.cache import trim_cache

    if not hasattr(config, "workerinput"):  # once, and not in each of xdist's workers
        trim_cache(_CACHE, _CACHE_BYTES)
