"""The readers of ids, heights and the other roles, which judge by content too."""
