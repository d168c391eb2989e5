"""The names that weather centres and networks use, in their files and in exports of them."""

from ._translate import is_known_header, translate

__all__ = ["is_known_header", "translate"]
