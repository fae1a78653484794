"""Trainable affine layers on quantum amplitudes, for PennyLane and torch.

The names below are the whole public interface. Every submodule is private.
"""

from qaffine_ml import _names
from qaffine_ml._limits import limits
from qaffine_ml.analysis.penalty import success_penalty
from qaffine_ml.analysis.pictures import draw, plot_estimate
from qaffine_ml.analysis.planning.plan import Plan, plan
from qaffine_ml.analysis.resources import Resources, resources
from qaffine_ml.devices.jobs.budget import Budget, BudgetExceededError
from qaffine_ml.encodings.ansatz import AnsatzEncoding
from qaffine_ml.encodings.banded import BandedEncoding
from qaffine_ml.encodings.base import Encoding
from qaffine_ml.encodings.circulant import CirculantEncoding
from qaffine_ml.encodings.diagonal import DiagonalEncoding
from qaffine_ml.encodings.pauli import PauliEncoding
from qaffine_ml.encodings.unitary import UnitaryEncoding
from qaffine_ml.nn.backends import set_backend
from qaffine_ml.nn.convert import convert
from qaffine_ml.nn.convolution import AffineConv1d, AffineConv2d
from qaffine_ml.nn.gated import GatedLayer
from qaffine_ml.nn.layer import AffineLayer
from qaffine_ml.nn.sequence import AffineSequence
from qaffine_ml.readout.estimate import Estimate
from qaffine_ml.template.affine import Affine

__version__ = "0.3.0"

__all__ = [
    "Affine",
    "AffineConv1d",
    "AffineConv2d",
    "AffineLayer",
    "AffineSequence",
    "AnsatzEncoding",
    "BandedEncoding",
    "Budget",
    "BudgetExceededError",
    "CirculantEncoding",
    "DiagonalEncoding",
    "Encoding",
    "Estimate",
    "GatedLayer",
    "PauliEncoding",
    "Plan",
    "Resources",
    "UnitaryEncoding",
    "convert",
    "draw",
    "limits",
    "plan",
    "plot_estimate",
    "resources",
    "set_backend",
    "success_penalty",
]

_names.publish({name: globals()[name] for name in __all__})
