"""Cars as a subject of inference: their models, the checks of their tracks, and the words for them."""
