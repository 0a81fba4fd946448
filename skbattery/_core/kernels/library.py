"""GPyTorch, without the warning that its own use of torch gives on import."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
    import gpytorch

__all__ = ["gpytorch"]
