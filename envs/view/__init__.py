"""The picture and the window. Only `display` and `scene` load without pygame."""
