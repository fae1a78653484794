"""OLD NAMES"""

from qaffine_ml.synthesis.operations import Unitary  # noqa: F401
