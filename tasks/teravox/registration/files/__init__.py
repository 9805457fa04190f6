"""Reading landmarks, alignments and images by URL. The atlas readers are importable here too."""

from teravox.atlas.files import *  # noqa: F403
from teravox.atlas.files import __all__ as __all__
