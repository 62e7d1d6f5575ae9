"""Text tables as programs export them and as people save them."""
