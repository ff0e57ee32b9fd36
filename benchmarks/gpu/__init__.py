"""What each program would cost on an A100, counted with no GPU."""

import os

# JAX reads these when it is imported.
os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ |= {"JAX_ENABLE_X64": "1"}
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
