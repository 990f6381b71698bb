"""Cars as a subject of inference: their models, the checks of their tracks, their chances, and the words for them."""
