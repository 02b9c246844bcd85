"""Compiled code is kept between tests and between runs, in the checkout and not in the user's own cache."""

import os
from pathlib import Path

from lumigrad.cache import use_cache

use_cache(os.environ.get("LUMIGRAD_CACHE") or Path(__file__).parents[1] / ".test_cache")
