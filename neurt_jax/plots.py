"""Pictures of a `Result`. Each function takes matplotlib axes, or makes them, and returns them.

Examples:
    >>> import numpy as np, neurt_jax as nj
    >>> nj.plots.qq(nj.discover(p=np.linspace(0.01, 1, 50))).get_xlabel()
    'expected -log10 p'
"""

from neurt_jax.report.plots import *  # noqa: F403
from neurt_jax.report.plots import __all__ as __all__
