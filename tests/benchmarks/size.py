"""Each benchmark has a tiny size too, at which a test runs it so that it cannot rot."""

import os

TINY = "EVIDC_BENCHMARK_TINY"


def sized(full, tiny):
    """It goes by the environment, which a benchmark's own processes inherit."""
    return tiny if os.environ.get(TINY) else full
