"""Fit the steps; project back and forth for each iteration; find fibres; publish."""

from teravox.darkfield.stages.fibres import FindFibres
from teravox.darkfield.stages.fit import FitSteps
from teravox.darkfield.stages.iterate import Backproject, Project
from teravox.darkfield.stages.publish import Publish

__all__ = ["Backproject", "FindFibres", "FitSteps", "Project", "Publish"]
