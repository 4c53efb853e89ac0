"""jaxsim against its peers, timed in one run. See docs/performance.md."""

import os

# On a GPU, the first process would otherwise take the memory that its children need.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
