"""Compiled code is kept between tests and between runs, in the checkout and not in the user's own cache."""

import os
from pathlib import Path

from lumigrad.cache import use_cache

# Tests spend their time compiling, and little of it running what was compiled.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true")
use_cache(os.environ.get("LUMIGRAD_CACHE") or Path(__file__).parents[1] / ".test_cache")
