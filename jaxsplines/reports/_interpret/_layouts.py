"""Tables in a weather centre's own names, put under the plain ones."""

from ._options import Options
from ._source import Source


def translate(source: Source, options: Options) -> Source | None:
    """The same rows under plain names, or `None` if the layout is not one that we know."""
    return None
